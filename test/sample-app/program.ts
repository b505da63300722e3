import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { eventually, onCleanup, within } from '../support/index.js';

interface Process {
  pid: number;
  parent: number;
  command: string;
}

function livingProcesses(): Process[] {
  const table = execFileSync('ps', ['-A', '-ww', '-o', 'pid=,ppid=,stat=,args='], {
    encoding: 'utf8',
    maxBuffer: 64 * 1024 * 1024,
  });
  return [...table.matchAll(/^ *(\d+) +(\d+) +[^Z ]\S* +(.*)$/gm)].map((row) => ({
    pid: Number(row[1]),
    parent: Number(row[2]),
    command: row[3] ?? '',
  }));
}

/** Runs an entry point as its npm script does, in a process group of its own as a terminal would. */
export function runInTerminal(entry: string, env: Record<string, string | undefined> = {}) {
  const child = spawn(process.execPath, ['scripts/run.js', entry], {
    env: { ...process.env, DATABASE_URL: '', REDIS_URL: '', ...env },
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  const closed = once(child, 'close');
  onCleanup(() => child.kill('SIGKILL'));

  // Recorded while it runs, since an orphan no longer shows whose it was.
  const family = new Map([[child.pid, 'the program']]);
  const recordFamily = () => {
    for (const { pid, parent, command } of livingProcesses()) {
      if (family.has(parent)) family.set(pid, command);
    }
  };
  const recording = setInterval(recordFamily, 250);
  onCleanup(() => clearInterval(recording));

  return {
    output: () => output,
    /** The command of every process that it has started. */
    started: () => [...family.values()].join('\n'),
    leftovers: () => livingProcesses().filter(({ pid }) => family.has(pid)),
    async printed(text: string) {
      await eventually(() => expect(output).toContain(text), { timeout: 90_000 });
      recordFamily();
    },
    pressCtrlC: () => process.kill(-Number(child.pid), 'SIGINT'),
    kill: () => child.kill('SIGKILL'),
    exitCode: async () => (await within(100_000, 'the program to end', closed))[0] as number | null,
  };
}
