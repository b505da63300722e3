export interface Program {
  /** Aborts on Ctrl-C, SIGTERM or a closed terminal. */
  readonly signal: AbortSignal;
  /** Runs `task` at the program's end, last in first out. */
  readonly defer: (task: () => unknown) => void;
}

const EXIT_CODES = { SIGHUP: 129, SIGINT: 130, SIGTERM: 143 };
const SHUTDOWN_TIMEOUT_MS = 20_000;

/** Runs `main`, then what it deferred, and exits, whether it ended, failed or was interrupted. */
export async function runProgram(main: (program: Program) => Promise<void>): Promise<never> {
  const interruption = new AbortController();
  const deferred: (() => unknown)[] = [];
  let exitCode = 0;
  const fail = (error: unknown): void => {
    console.error(error instanceof Error && error.message ? error.message : error);
    exitCode ||= 1;
  };
  const limitShutdown = (): void => {
    setTimeout(() => {
      fail(`Shutting down took over ${SHUTDOWN_TIMEOUT_MS / 1000} s, and was cut short.`);
      process.exit(exitCode);
    }, SHUTDOWN_TIMEOUT_MS);
  };

  for (const [name, code] of Object.entries(EXIT_CODES)) {
    // Not `once`: Ctrl-C arrives twice, from the terminal and from npm.
    process.on(name, () => {
      exitCode = code;
      interruption.abort();
      limitShutdown();
    });
  }

  try {
    await main({ signal: interruption.signal, defer: (task) => deferred.push(task) });
  } catch (error) {
    if (!interruption.signal.aborted) fail(error);
  }
  limitShutdown();
  for (const task of deferred.reverse()) await Promise.resolve().then(task).catch(fail);
  process.exit(exitCode);
}
