import type { Worker } from 'bullmq';
import type pg from 'pg';
import { ignore } from '../../support/waiting.js';

interface PostgresConnection {
  pool?: pg.Pool;
  /** Set unless the pool is the application's. The client that listens for jobs is made from it. */
  pgModule?: { Client: typeof pg.Client };
}

/**
 * On Postgres, BullMQ listens for a new client's errors only a tick after it has connected. If the
 * server's last words come in the same packet as its greeting, they would crash the process.
 */
export function guardConnections(worker: Worker): void {
  const { backend } = worker as unknown as { backend?: { connection?: PostgresConnection } };
  const { connection } = backend ?? {};
  if (!connection?.pool) return;
  const { pool, pgModule } = connection;
  if (!pool.listeners('connect').includes(guard)) pool.on('connect', guard);
  if (!pgModule) return;
  class Client extends pgModule.Client {
    constructor(config?: string | pg.ClientConfig) {
      super(config);
      guard(this);
    }
  }
  connection.pgModule = Object.create(pgModule, { Client: { value: Client } }) as typeof pgModule;
}

/** BullMQ still hears of the loss, when the socket closes. */
function guard(client: pg.ClientBase): void {
  client.on('error', ignore);
}
