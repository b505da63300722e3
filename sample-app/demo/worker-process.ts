import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Config } from '../app/config.js';

export interface WorkerMessage {
  ready?: boolean;
  warning?: string;
}

export class WorkerProcess {
  readonly warnings: string[] = [];
  private booted = false;
  private readonly child: ChildProcess;
  private readonly exited: Promise<unknown>;

  constructor(config: Config) {
    this.child = fork(new URL('./worker.js', import.meta.url), {
      env: { ...process.env, SAMPLE_APP_CONFIG: JSON.stringify(config) },
    });
    this.exited = once(this.child, 'exit');
    this.child.on('message', ({ ready, warning }: WorkerMessage) => {
      if (ready) this.booted = true;
      if (warning) this.warnings.push(warning);
    });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  isReady(): boolean {
    if (this.child.exitCode === null) return this.booted;
    throw new Error(`The worker ended by itself.\n${this.warnings.join('\n')}`);
  }

  async kill(): Promise<void> {
    this.child.kill('SIGKILL');
    await this.exited;
  }
}
