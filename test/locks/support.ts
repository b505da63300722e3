import { AdvisoryLockService, type LockKey, TransactionService } from '../../src/index.js';
import {
  type AppOptions,
  eventually,
  gate,
  startApp,
  type TestDatabase,
} from '../support/index.js';

/** The SQL that the manual gives for a string key. */
export const STRING_KEY = `('x' || left(md5($1), 16))::bit(64)::bigint`;

export async function startLocks(settings: AppOptions = {}) {
  const app = await startApp(settings);
  return { app, locks: app.get(AdvisoryLockService), transactions: app.get(TransactionService) };
}

export function advisoryLocks(database: TestDatabase) {
  return database.sql<{ pid: number; mode: string; granted: boolean }>(
    `SELECT pid, mode, granted FROM pg_locks WHERE locktype = 'advisory'
     AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`,
  );
}

export async function lockConnections(database: TestDatabase) {
  const rows = await database.sql<{ pid: number }>(
    `SELECT pid FROM pg_stat_activity
     WHERE datname = current_database() AND application_name = 'job-contracts:locks'`,
  );
  return rows.map(({ pid }) => pid);
}

export async function terminateLockConnections(database: TestDatabase) {
  for (const pid of await lockConnections(database)) {
    await database.sql('SELECT pg_terminate_backend($1)', [pid]);
  }
}

export function someoneWaitsInPostgres(database: TestDatabase) {
  return eventually(async () => (await advisoryLocks(database)).some(({ granted }) => !granted));
}

/** Holds a key with `withLock` until `release` is called. `outcome` is the call's error, if any. */
export async function hold(
  locks: AdvisoryLockService,
  key: LockKey,
  options?: Parameters<AdvisoryLockService['withLock']>[2],
) {
  const inside = gate();
  const outcome = failureOf(locks.withLock(key, () => inside.wait(), options));
  await inside.reached();
  return { outcome, release: () => (inside.open(), outcome) };
}

/** For a call that may reject before the test comes to await it. */
export function failureOf(work: Promise<unknown>): Promise<any> {
  return work.then(
    () => undefined,
    (error) => error,
  );
}

export function aborted(signal: AbortSignal) {
  return eventually(() => signal.aborted, { interval: 2 });
}

export const nextTurn = () => new Promise((resolve) => setImmediate(resolve));
