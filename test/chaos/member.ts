import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { spawnWorker, type WorkerProcess, type WorkerTarget } from '../support/spawn-worker.js';

const MAX_BOOTS = 10;
const BOOT_TIMEOUT_MS = 180_000;

/** A place in the fleet, and the processes that fill it one after the other. */
export class Member {
  state: 'starting' | 'up' | 'frozen' | 'gone' = 'starting';
  /** All that ever ran here. The last is the current one. */
  readonly processes: WorkerProcess[] = [];

  constructor(
    readonly name: string,
    private readonly program: URL,
    private readonly target: WorkerTarget,
    private readonly env: { CHAOS_GAUGE: string } & Record<string, string>,
  ) {}

  get process(): WorkerProcess {
    return this.processes.at(-1) as WorkerProcess;
  }

  /** A boot fails while a server is down, and is tried again as a process manager would. */
  async start(): Promise<void> {
    for (let boots = 1; this.state === 'starting'; boots++) {
      try {
        this.processes.push(
          await spawnWorker(this.program, this.target, { env: this.env, timeout: BOOT_TIMEOUT_MS }),
        );
        await this.process.next('listening');
        if (this.state === 'starting') this.state = 'up';
      } catch (error) {
        if (boots === MAX_BOOTS) throw error;
        console.log(`  The ${this.name} could not boot, and is started again.`);
        await sleep(250);
      }
    }
  }

  /** The ids of the jobs or requests that it is working on. */
  inFlight(): string[] {
    if (this.state === 'starting') return [];
    return readGauge(this.env.CHAOS_GAUGE);
  }

  /** Resolves to what it was working on. */
  async kill(): Promise<string[]> {
    if (this.state !== 'gone') this.state = 'starting';
    await this.process.kill();
    return readGauge(this.env.CHAOS_GAUGE);
  }

  /** Nothing restarts a process that the schedule did not kill: such a death fails the run. */
  async throwIfDead(): Promise<void> {
    if (this.state !== 'up') return;
    try {
      process.kill(this.process.pid, 0);
    } catch {
      const { code, signal } = await this.process.exited();
      throw new Error(
        `The ${this.name} ended (${signal ?? code}), and no fault had killed it:\n${this.process.output.slice(-3000)}`,
      );
    }
  }

  async destroy(): Promise<void> {
    this.state = 'gone';
    await this.processes.at(-1)?.kill();
  }
}

function readGauge(file: string): string[] {
  const [line] = fs.readFileSync(file, 'utf8').split('\n');
  return line ? line.split(' ') : [];
}
