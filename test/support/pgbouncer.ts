import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { freePort, LOOPBACK } from '../../sample-app/local/free-port.js';
import { ServerProcess } from '../../sample-app/local/server-process.js';
import { onCleanup } from './cleanup.js';
import { requireProgram } from './find-program.js';

export interface PgBouncerOptions {
  /** The database to stand in front of. */
  database: { url: string };
  mode?: 'transaction' | 'session';
  /** How many server connections the clients share. */
  poolSize?: number;
  /** More lines for the `[pgbouncer]` section. */
  settings?: Record<string, string | number>;
}

export interface LocalPgBouncer {
  /** The same database, through the pooler. */
  readonly url: string;
  readonly server: ServerProcess;
  destroy(): Promise<void>;
}

/** Starts a private PgBouncer on a free loopback port, in transaction mode by default. */
export function startPgBouncer(options: PgBouncerOptions): Promise<LocalPgBouncer> {
  const command = requireProgram('pgbouncer');
  const server = new ServerProcess('pgbouncer');
  onCleanup(() => server.destroy());
  return server.setUp(async () => {
    const url = new URL(options.database.url);
    const port = await freePort();
    const settings = {
      listen_addr: LOOPBACK,
      listen_port: port,
      unix_socket_dir: '',
      auth_type: url.password ? 'md5' : 'trust',
      auth_file: 'users.txt',
      pool_mode: options.mode ?? 'transaction',
      default_pool_size: options.poolSize ?? 10,
      max_client_conn: 500,
      ...options.settings,
    };
    const config = [
      '[databases]',
      `* = host=${url.hostname} port=${url.port || 5432}`,
      '[pgbouncer]',
      ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`),
    ];
    const login = [url.username, url.password].map((part) => `"${decodeURIComponent(part)}"`);
    writeFileSync(path.join(server.folder, 'pgbouncer.ini'), `${config.join('\n')}\n`);
    writeFileSync(path.join(server.folder, 'users.txt'), `${login.join(' ')}\n`);

    server.handOverFolder();
    await server.start({
      command,
      args: ['pgbouncer.ini'],
      ready: /process up/,
      quitSignal: 'SIGKILL',
    });
    url.host = `${LOOPBACK}:${port}`;
    return { url: url.href, server, destroy: () => server.destroy() };
  });
}
