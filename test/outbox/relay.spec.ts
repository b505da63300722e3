import { Redis } from 'ioredis';
import {
  JobContractsEvents,
  type OutboxEvent,
  OutboxService,
  TransactionService,
} from '../../src/index.js';
import { isParentMissing } from '../../src/jobs/bullmq/child.js';
import {
  describeEachBackend,
  describeWith,
  eventually,
  gate,
  onCleanup,
  spawnWorker,
  startApp,
  startRedis,
  type TestApp,
} from '../support/index.js';
import { startFlows } from '../workflows/flows.js';

const QUICK = { outbox: { pollInterval: 20 } };
const NO_RELAY = { outbox: { relay: false } };

const rows = (app: TestApp) => app.sql('SELECT * FROM job_contracts.outbox ORDER BY id');
const emptied = (app: TestApp) => eventually(async () => expect(await rows(app)).toEqual([]));
const names = async (app: TestApp) =>
  (await app.queue('mail').getWaiting()).map(({ name }) => name).sort();

function eventsOf(app: TestApp) {
  const events: OutboxEvent[] = [];
  app.get(JobContractsEvents).on('outbox', (event) => events.push(event));
  return events;
}

describeEachBackend('the relay', (backend) => {
  it('delivers the job of a process that was killed between its commit and the push', async () => {
    const observer = await startApp({ backend, queues: ['mail'], options: NO_RELAY });
    const producer = await spawnWorker(
      new URL('./fixtures/producer.worker.ts', import.meta.url),
      observer,
    );
    producer.send('go');
    expect(await producer.exited()).toMatchObject({ signal: 'SIGKILL' });
    expect(await names(observer)).toEqual([]);

    await startApp({ backend, queues: ['mail'], database: observer.database });

    await emptied(observer);
    expect(await names(observer)).toEqual(['receipt']);
  });

  it('shares the rows among several relays, and skips none that committed late', async () => {
    const producer = await startApp({ backend, queues: ['mail'], options: NO_RELAY });
    const options = { outbox: { pollInterval: 10, batchSize: 7 } };
    const relays = await Promise.all(
      [1, 2, 3].map(() =>
        startApp({ backend, queues: ['mail'], options, database: producer.database }),
      ),
    );
    const events = relays.map(eventsOf);
    const outbox = producer.get(OutboxService);
    const late = gate();
    const slow = producer
      .get(TransactionService)
      .run(() => outbox.add('mail', 'late', {}).then(() => late.wait()));
    await late.reached();
    await outbox.addBulk('mail', Array(300).fill({ name: 'early', data: {} }));
    await emptied(producer);
    late.open();
    await slow;
    await emptied(producer);

    expect(await names(producer)).toEqual([...Array(300).fill('early'), 'late']);
    await eventually(() =>
      expect(events.flat().reduce((sum, { count }) => sum + count, 0)).toBe(301),
    );
    expect(Math.max(...events.flat().map(({ count }) => count))).toBe(7);
  });

  it('counts a delay from the staging, however late the job is relayed', async () => {
    const producer = await startApp({ backend, queues: ['plain'], options: NO_RELAY });
    const hour = 3_600_000;
    await producer.get(OutboxService).add('plain', 'due', {}, { delay: hour, jobId: 'due' });
    await producer
      .get(OutboxService)
      .add('plain', 'not due', {}, { delay: 2 * hour, jobId: 'not-due' });
    await producer.sql(
      `UPDATE job_contracts.outbox SET job_options =
         jsonb_set(job_options::jsonb, '{timestamp}', to_jsonb((job_options::jsonb->>'timestamp')::bigint - $1))`,
      [hour],
    );

    const f = await startFlows({ backend, database: producer.database });

    await f.app.settled({ queueName: 'plain', id: 'due' });
    expect(await f.app.queue('plain').getJobState('not-due')).toBe('delayed');
  });

  it('makes a second delivery the same job to @Acidic, even after the first was removed', async () => {
    const f = await startFlows({ backend, options: QUICK });
    let completions = 0;
    f.worker.on('completed', () => completions++);
    await f.transactions.run(async (manager) => {
      await f.outbox.add(
        'flows',
        f.define(() => f.note('once')),
        {},
        { removeOnComplete: true },
      );
      await manager.query('CREATE TABLE copy AS SELECT * FROM job_contracts.outbox');
    });
    await eventually(() => completions === 1);
    await emptied(f.app);
    await f.app.sql('INSERT INTO job_contracts.outbox OVERRIDING SYSTEM VALUE SELECT * FROM copy');
    await eventually(() => completions === 2);

    expect(await f.app.notes()).toEqual(['once']);
  });

  it('sets aside a row that the queue refuses, and delivers those around it', async () => {
    const app = await startApp({ backend, queues: ['mail'], options: QUICK });
    const events = eventsOf(app);
    const parent = { id: 'gone', queue: app.queue('mail').qualifiedName };
    await app.get(OutboxService).addBulk('mail', [
      { name: 'before', data: {} },
      { name: 'orphan', data: { secret: 'hidden' }, opts: { parent } },
      { name: 'behind', data: {} },
    ]);

    await eventually(() => events.some(({ type }) => type === 'set-aside'));
    expect(await names(app)).toEqual(['before', 'behind']);
    expect(await rows(app)).toMatchObject([
      {
        job_name: 'orphan',
        attempts: 5,
        set_aside_at: expect.anything(),
        last_error: expect.stringMatching(/parent/),
      },
    ]);
    expect(JSON.stringify(app.logs)).toMatch(/set aside/);
    expect(JSON.stringify(app.logs)).not.toContain('hidden');
    // By this a run knows that its awaited job was lost, and has not failed.
    expect(isParentMissing((await rows(app))[0]!.last_error)).toBe(true);

    // Recovery may find a parent that has ended by the time that its lost child is delivered.
    for (const jobContracts of [{ restored: true }, { awaitedBy: crypto.randomUUID() }]) {
      await app.sql(
        `INSERT INTO job_contracts.outbox (queue, job_name, job_id, job_data, job_options)
         VALUES ('mail', 'late', gen_random_uuid(), '{}', $1)`,
        [{ parent, jobContracts }],
      );
    }
    await eventually(async () =>
      expect(await names(app)).toEqual(['before', 'behind', 'late', 'late']),
    );
  });

  it('takes a small job that runs alone straight from its partition, and claims the others', async () => {
    const app = await startApp({ backend, queues: ['mail'] });
    await app.sql(`
      CREATE FUNCTION note_claim() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO notes (text) VALUES (NEW.job_name); RETURN NULL;
      END $$;
      CREATE TRIGGER claimed AFTER UPDATE ON job_contracts.outbox FOR EACH ROW EXECUTE FUNCTION note_claim()`);

    await app.get(OutboxService).addBulk('mail', [
      { name: 'alone', data: {}, opts: { partition: 'a' } },
      { name: 'large', data: 'x'.repeat(20_000), opts: { partition: 'b' } },
      { name: 'shared', data: {}, opts: { partition: { key: 'c', concurrency: 2 } } },
    ]);

    await eventually(async () => expect(await names(app)).toEqual(['alone', 'large', 'shared']));
    await emptied(app);
    expect((await app.notes()).sort()).toEqual(['large', 'shared']);
  });

  it('leaves the rows of a queue that it does not know to a process that does', async () => {
    const producer = await startApp({ backend, queues: ['mail', 'other'], options: NO_RELAY });
    await producer.get(OutboxService).add('other', 'a', {});
    await producer.get(OutboxService).add('mail', 'b', {});

    await startApp({ backend, queues: ['mail'], database: producer.database });

    await eventually(async () =>
      expect(await rows(producer)).toMatchObject([{ queue: 'other', attempts: 0 }]),
    );
  });
});

describeWith('redis-server', 'the relay during an outage', () => {
  it('lets the caller go on, holds no transaction, and delivers when Redis is back', async () => {
    const redis = await startRedis({ appendOnly: true });
    const app = await startApp({
      backend: 'redis',
      redisUrl: redis.url,
      queues: ['mail'],
      options: QUICK,
    });
    await app
      .queue('mail')
      .on('error', () => {})
      .waitUntilReady();
    await redis.stop('immediate');

    for (const name of ['a', 'b']) {
      await app.get(TransactionService).run(() => app.get(OutboxService).add('mail', name, {}));
    }
    await eventually(
      async () =>
        (await app.sql('SELECT FROM job_contracts.outbox WHERE available_at > now()')).length > 0,
    );
    expect(
      await app.sql(
        `SELECT FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'`,
      ),
    ).toEqual([]);
    await redis.start();

    await emptied(app);
    expect(await names(app)).toEqual(['a', 'b']);
  });

  it('backs off and blames no row while Redis is out of memory', async () => {
    const redis = await startRedis();
    const app = await startApp({
      backend: 'redis',
      redisUrl: redis.url,
      queues: ['mail'],
      options: QUICK,
    });
    const events = eventsOf(app);
    const admin = new Redis(redis.url);
    onCleanup(() => admin.disconnect());
    await app.queue('mail').add('warm', {});
    await admin.config('SET', 'maxmemory', '1');
    await app.get(OutboxService).add('mail', 'a', {});

    await eventually(() => events.length >= 3);
    expect(await rows(app)).toMatchObject([
      { attempts: 0, last_error: expect.stringMatching(/OOM/) },
    ]);
    expect(app.logs.filter(({ level }) => level === 'warn')).toHaveLength(1);
    await admin.config('SET', 'maxmemory', '0');
    await emptied(app);
    expect(await names(app)).toEqual(['a', 'warm']);
  });
});
