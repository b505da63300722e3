import { setImmediate as tick } from 'node:timers/promises';
import { createPostgresBackend, Worker, type WorkerOptions } from 'bullmq';
import pg from 'pg';
import { ActiveJobs } from '../../src/jobs/active-jobs.js';
import { guardConnections } from '../../src/jobs/bullmq/connections.js';
import { createDatabase, eventually, onCleanup, startProxy } from '../support/index.js';
import { startFlows } from '../workflows/flows.js';

async function startBehindProxy() {
  const direct = await createDatabase();
  const proxy = await startProxy({ port: Number(new URL(direct.url).port) });
  const database = Object.create(direct, { url: { value: proxy.through(direct.url) } });
  const f = await startFlows({ backend: 'postgres', database });
  // Or BullMQ would print each lost connection.
  for (const worker of f.app.get(ActiveJobs).workers) worker.on('error', () => {});
  const session = await direct.connect();
  const where = (condition: string) =>
    `FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle' AND ${condition}`;
  const find = (count: number, condition: string) =>
    eventually(
      async () => (await session.query(`SELECT ${where(condition)}`)).rows.length >= count,
    );
  const end = (condition: string) =>
    session.query(`SELECT pg_terminate_backend(pid, 10000) ${where(condition)}`).then(() => tick());
  return { f, proxy, find, end, url: database.url as string };
}

describe("a worker's new connection, whose end comes in one piece with its greeting", () => {
  const [LISTENS, IS_NEW] = [`query ~ '(?n)^LISTEN'`, `query = ''`];

  it('does not crash the process, and the worker goes on', async () => {
    const { f, proxy, find, end } = await startBehindProxy();
    await find(2, LISTENS);
    const release = proxy.holdGreetings();
    await end(LISTENS);
    await find(2, IS_NEW);
    await end(IS_NEW);

    release();

    await find(2, LISTENS);
    expect((await f.run(() => f.note('after'))).state).toBe('completed');
  });

  it("does not crash it with a pool of the application's either", async () => {
    const { proxy, find, end, url } = await startBehindProxy();
    const pool = new pg.Pool({ connectionString: url, options: '-c search_path=bullmq' });
    const options = { connection: pool, autorun: false } as unknown as WorkerOptions;
    const worker = new Worker('own', async () => {}, options, createPostgresBackend as never);
    onCleanup(() => worker.close(true).then(() => pool.end()));
    guardConnections(worker.on('error', () => {}));
    await worker.waitUntilReady();
    const idle = await Promise.all(Array.from({ length: pool.idleCount }, () => pool.connect()));
    const release = proxy.holdGreetings();
    const lent = pool.connect();
    await find(1, IS_NEW);
    await end(IS_NEW);

    release();

    await expect((await lent).query('SELECT')).rejects.toThrow('not queryable');
    for (const client of [await lent, ...idle]) client.release(true);
  });
});
