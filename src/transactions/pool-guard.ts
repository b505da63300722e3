import type pg from 'pg';
import type { DataSource } from 'typeorm';
import { ignore } from '../common/waiting.js';

/**
 * A pool stops listening for a client's errors when it lends it, and TypeORM starts a tick later.
 * If Postgres ends a new session in between, the unheard error would crash the process. The
 * borrower still learns of it, since its statement fails.
 */
export function guardPools({ driver }: DataSource): void {
  const { master, slaves = [] } = driver as { master?: pg.Pool; slaves?: pg.Pool[] };
  for (const pool of [master, ...slaves]) {
    if (!pool?.listeners('acquire').includes(guard)) pool?.on('acquire', guard);
  }
}

function guard(client: pg.PoolClient): void {
  if (!client.listeners('error').includes(ignore)) client.on('error', ignore);
}
