import { freePort, LOOPBACK } from '../../sample-app/local/free-port.js';
import type { ShutdownMode } from '../../sample-app/local/postgres.js';
import { ServerProcess } from '../../sample-app/local/server-process.js';
import { onCleanup } from './cleanup.js';
import { requireProgram } from './find-program.js';

export interface RedisOptions {
  /** Keeps every acknowledged write across a crash. Without it a restart loses all data. */
  appendOnly?: boolean;
}

export interface LocalRedis {
  readonly url: string;
  readonly port: number;
  readonly server: ServerProcess;
  start(): Promise<void>;
  /** `'immediate'` is SIGKILL. */
  stop(mode?: ShutdownMode): Promise<void>;
  restart(mode?: ShutdownMode): Promise<void>;
  destroy(): Promise<void>;
}

/** Starts a private redis-server on a free loopback port. */
export function startRedis({ appendOnly = false }: RedisOptions = {}): Promise<LocalRedis> {
  const command = requireProgram('redis-server');
  const server = new ServerProcess('redis');
  onCleanup(() => server.destroy());
  return server.setUp(async () => {
    const port = await freePort();
    const persistence = appendOnly ? ['--appendonly', 'yes', '--appendfsync', 'always'] : [];
    const args = ['--bind', LOOPBACK, '--port', String(port), '--save', '', ...persistence];
    const start = () =>
      server.start({ command, args, ready: /Ready to accept connections/, quitSignal: 'SIGKILL' });
    const stop = (mode: ShutdownMode = 'fast') =>
      server.stop(mode === 'fast' ? 'SIGTERM' : 'SIGKILL');

    server.handOverFolder();
    await start();
    return {
      url: `redis://${LOOPBACK}:${port}`,
      port,
      server,
      start,
      stop,
      restart: (mode) => stop(mode).then(start),
      destroy: () => server.destroy(),
    };
  });
}
