import { jest } from '@jest/globals';
import { OutboxService } from '../../src/index.js';
import { HandedRows } from '../../src/outbox/handed-rows.js';
import { OutboxRelay } from '../../src/outbox/outbox-relay.js';
import { type ClaimedRow, OutboxStore } from '../../src/outbox/outbox.store.js';
import { lockLines } from '../../src/outbox/partitions/turn-sql.js';
import { Turnstile } from '../../src/outbox/partitions/turnstile.js';
import { Database } from '../../src/schema/database.js';
import {
  describeWith,
  eventually,
  onCleanup,
  startApp,
  startProxy,
  startRedis,
  type TestApp,
} from '../support/index.js';

const stage = (app: TestApp, name: string, queue = 'mail') =>
  app.get(OutboxService).add(queue, name, {}, { partition: name });
const leased = async (app: TestApp) =>
  (await app.sql('SELECT job_name FROM job_contracts.outbox WHERE available_at > now()')).map(
    (row) => row.job_name,
  );

/** Holds up the queue's advances, and stages a job whose advance waits. Resolves to the release. */
async function stageHeldUp(app: TestApp, name: string, queue = 'mail') {
  const session = await app.database.connect();
  const { text, values } = lockLines(app.get(Database), queue);
  await session.query('BEGIN');
  await session.query(text, [...values!]);
  await stage(app, name, queue);
  const waiters = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`;
  await eventually(async () => (await app.sql(waiters)).length > 0);
  return () => session.query('COMMIT');
}

it('keeps apart the rows whose lease another relay may soon have, and tells the age of the others', () => {
  const handed = new HandedRows(5000);
  const [stale, fresh] = [{ id: '1' }, { id: '2' }] as [ClaimedRow, ClaimedRow];
  handed.add([stale], Date.now() - 5000);
  handed.add([fresh], Date.now() - 1000);

  const taken = handed.take();

  expect([taken, handed.size]).toMatchObject([{ fresh: [fresh], stale: [stale] }, 0]);
  expect(taken.fresh[0]!.ageMs).toBeGreaterThanOrEqual(1000);
});

it('pushes more released jobs than a batch has in several, in order', async () => {
  const app = await startApp({ queues: ['mail'], options: { outbox: { batchSize: 2 } } });
  const pushes = jest.spyOn(app.queue('mail'), 'addBulk');
  const names = Array.from({ length: 13 }, (_, index) => `job ${index}`);

  await app.get(OutboxService).addBulk(
    'mail',
    names.map((name) => ({ name, data: {}, opts: { partition: name } })),
  );

  await eventually(async () => expect(await app.queue('mail').getWaitingCount()).toBe(13));
  const batches = pushes.mock.calls.map(([jobs]) => jobs.map(({ name }) => name));
  expect([batches.flat(), batches.length]).toEqual([names, 7]);
});

it('plans the statement that releases jobs once, however few they are', async () => {
  const app = await startApp({ queues: ['mail'], poolSize: 1 });
  for (let advances = 0; advances < 8; advances++) await app.get(Turnstile).advance('mail');

  const plans = await app.dataSource.query(
    `SELECT custom_plans::int FROM pg_prepared_statements WHERE statement LIKE 'WITH open AS%'`,
  );

  expect(plans).toEqual([{ custom_plans: 0 }]);
});

it('claims a row anew, before its lease ends, if its advance took too long', async () => {
  const app = await startApp({ queues: ['mail'] });
  await app.sql(`
    CREATE FUNCTION note_early_end() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO notes (text) SELECT NEW.job_name WHERE OLD.available_at > now(); RETURN NULL;
    END $$;
    CREATE TRIGGER early AFTER UPDATE ON job_contracts.outbox FOR EACH ROW EXECUTE FUNCTION note_early_end()`);
  const release = await stageHeldUp(app, 'late');
  const now = Date.now.bind(Date);
  const clock = jest.spyOn(Date, 'now').mockImplementation(() => now() + 5000);
  onCleanup(() => clock.mockRestore());

  await release();

  await eventually(async () => expect(await app.queue('mail').getWaitingCount()).toBe(1));
  expect(await app.notes()).toEqual(['late']);
});

it("does not end another relay's lease", async () => {
  const app = await startApp({ queues: ['mail'], options: { outbox: { relay: false } } });
  await app.get(OutboxService).add('mail', 'theirs', {});
  const store = app.get(OutboxStore);
  const [row] = await store.claim('mail', { limit: 1, leaseMs: 10_000 });

  await store.endFirstLease([row!.id], 10_000);

  expect(await leased(app)).toEqual(['theirs']);
});

it('waits at shutdown for the advance of every queue', async () => {
  const app = await startApp({ queues: ['mail', 'slow'] });
  const release = await stageHeldUp(app, 'slow', 'slow');
  await stage(app, 'quick');
  await eventually(async () => expect(await app.queue('mail').getWaitingCount()).toBe(1));
  const events: string[] = [];

  const stopping = app.get(Turnstile).beforeApplicationShutdown();
  const stopped = stopping.then(() => events.push('stopped'));
  await new Promise(setImmediate);
  events.push('released');
  await Promise.all([release(), stopped]);

  expect(events).toEqual(['released', 'stopped']);
});

describeWith('redis-server', 'behind a push that hangs', () => {
  async function hang() {
    const redis = await startRedis();
    const proxy = await startProxy(redis);
    const redisUrl = proxy.through(redis.url);
    const app = await startApp({ backend: 'redis', redisUrl, queues: ['mail'] });
    await app.queue('mail').waitUntilReady();
    proxy.cut();
    onCleanup(() => proxy.heal());
    await stage(app, 'hangs');
    await eventually(async () => expect(await leased(app)).toEqual(['hangs']));
    await stage(app, 'waits');
    await released(app, 2);
    return app;
  }
  const released = (app: TestApp, count: number) =>
    eventually(async () =>
      expect(await app.sql('SELECT FROM job_contracts.outbox')).toHaveLength(count),
    );

  it('gives back the waiting rows when it stops', async () => {
    const app = await hang();

    await app.get(OutboxRelay).beforeApplicationShutdown();

    expect(await leased(app)).not.toContain('waits');
    await released(app, 2);
  });

  it('leaves the waiting rows and later ones to other relays', async () => {
    const app = await hang();
    const silent = 'SELECT FROM job_contracts.outbox WHERE last_error IS NOT NULL';
    await eventually(async () => (await app.sql(silent)).length > 0);

    await stage(app, 'later');

    await released(app, 3);
    expect(await leased(app)).toEqual(['hangs']);
  });
});
