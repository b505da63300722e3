import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Janitor } from './janitor.js';

const START_TIMEOUT_MS = 60_000;
const STOP_TIMEOUT_MS = 30_000;

export interface Launch {
  command: string;
  args: string[];
  /** What the server logs once it takes connections. */
  ready: RegExp;
  /** Ends the server and all its children at once. */
  quitSignal: NodeJS.Signals;
}

/** A private server with a temporary folder. Neither outlives the process that made them. */
export class ServerProcess {
  readonly folder: string;
  /** Postgres and PgBouncer refuse to run as root, so root runs them as `nobody`. */
  readonly user = process.getuid?.() === 0 ? nobody() : undefined;
  private readonly janitor = new Janitor();
  private running?: { child: ChildProcess; exited: Promise<void>; quitSignal: NodeJS.Signals };

  constructor(private readonly name: string) {
    // Root's own temporary folder may be closed to other users.
    const parent = this.user ? '/tmp' : tmpdir();
    this.folder = fs.mkdtempSync(path.join(parent, `job-contracts-${name}-`));
    this.janitor.watch({ folder: this.folder });
  }

  get pid(): number | undefined {
    return this.running?.child.pid;
  }

  /** What the server has logged since its last start. */
  get log(): string {
    return fs.readFileSync(path.join(this.folder, 'server.log'), 'utf8');
  }

  /** Gives everything in the folder to the user that the server runs as. */
  handOverFolder(): void {
    if (!this.user) return;
    for (const file of ['.', ...fs.readdirSync(this.folder, { recursive: true })]) {
      fs.lchownSync(path.join(this.folder, String(file)), this.user.uid, this.user.gid);
    }
  }

  async start({ command, args, ready, quitSignal }: Launch): Promise<void> {
    if (this.running) return;
    const log = fs.openSync(path.join(this.folder, 'server.log'), 'w');
    // Detached, so that Ctrl-C reaches the application first and lets it shut down in order.
    const child = spawn(command, args, {
      ...this.user,
      cwd: this.folder,
      detached: true,
      windowsHide: true,
      stdio: ['ignore', log, log],
    });
    fs.closeSync(log);
    this.janitor.watch({ folder: this.folder, pid: child.pid, signal: quitSignal });

    let failure: Error | undefined;
    child.once('error', (error) => (failure = error));
    const exited = new Promise<void>((resolve) => {
      child.once('close', () => {
        this.running = undefined;
        this.janitor.watch({ folder: this.folder });
        resolve();
      });
    });
    this.running = { child, exited, quitSignal };

    const deadline = Date.now() + START_TIMEOUT_MS;
    while (!ready.test(this.log)) {
      if (!this.pid || Date.now() > deadline) {
        await this.stop(quitSignal);
        throw new Error(`${this.name} did not start: ${failure?.message ?? this.log}`);
      }
      await sleep(20);
    }
  }

  /** Ends the server and keeps its folder. */
  async stop(signal: NodeJS.Signals): Promise<void> {
    if (!this.running) return;
    const { child, exited } = this.running;
    const lastResort = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    child.kill(signal);
    await exited;
    clearTimeout(lastResort);
  }

  /** Ends the server and removes its folder. */
  async destroy(): Promise<void> {
    if (this.running) await this.stop(this.running.quitSignal);
    await this.janitor.finish();
  }

  /** Runs the first start, and leaves nothing behind if it fails. */
  async setUp<T>(steps: () => Promise<T>): Promise<T> {
    try {
      return await steps();
    } catch (error) {
      await this.destroy();
      throw error;
    }
  }
}

function nobody(): { uid: number; gid: number } {
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'nobody']).toString());
  return { uid: id('-u'), gid: id('-g') };
}
