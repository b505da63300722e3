import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Socket } from 'node:net';

/** What to clean up: a process, with the signal that ends it, and a folder. */
export interface Leftovers {
  pid?: number;
  signal?: NodeJS.Signals;
  folder?: string;
}

// Its input closes when the owner ends, however that happens. The last line says what is left.
const PROGRAM = `
  const fs = require('node:fs');
  const lines = fs.readFileSync(0, 'utf8').trim().split('\\n');
  const { pid, signal, folder } = JSON.parse(lines.at(-1) || '{}');
  const send = (name) => { try { return process.kill(pid, name); } catch { return false; } };
  (async () => {
    if (pid && send(signal)) {
      send('SIGCONT');
      for (let i = 0; i < 100 && send(0); i++) await new Promise((go) => setTimeout(go, 50));
    }
    if (folder) fs.rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  })();
`;

/** A small process that cleans up after this one, also after Ctrl-C, a crash or SIGKILL. */
export class Janitor {
  private readonly child = spawn(process.execPath, ['--input-type=commonjs', '-e', PROGRAM], {
    detached: true,
    windowsHide: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  private readonly exited = once(this.child, 'exit');

  constructor() {
    this.child.unref();
    (this.child.stdin as Socket).unref();
  }

  /** Replaces what there is to clean up. */
  watch(leftovers: Leftovers): void {
    if (this.child.stdin.writable) this.child.stdin.write(`${JSON.stringify(leftovers)}\n`);
  }

  /** Cleans up now. */
  async finish(): Promise<void> {
    this.child.ref();
    this.child.stdin.end();
    await this.exited;
  }
}
