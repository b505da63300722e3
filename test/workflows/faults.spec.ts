import {
  type Backend,
  describeEachBackend,
  eventually,
  gate,
  spawnWorker,
  startApp,
  type TestApp,
} from '../support/index.js';
import { startFlows } from './flows.js';

const fixture = new URL('./fixtures/steps.worker.ts', import.meta.url);
const SHORT_LOCK = { LOCK_DURATION: '1000' };

const startProducer = (backend: Backend) => startApp({ backend, queues: ['rides', 'mail'] });
const book = (app: TestApp) => app.queue('rides').add('book', { key: 'k' });

async function expectOnce(app: TestApp) {
  expect(await app.notes()).toEqual(['a', 'b', 'end']);
  await eventually(async () =>
    expect(await app.sql('SELECT FROM job_contracts.outbox')).toEqual([]),
  );
  expect(await app.queue('mail').count()).toBe(1);
}

const advisoryLocks = `pg_locks WHERE locktype = 'advisory'
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

describeEachBackend('runs under faults', (backend) => {
  it('commits each step once when ten jobs with one key start on two processes', async () => {
    const app = await startProducer(backend);
    await Promise.all([spawnWorker(fixture, app), spawnWorker(fixture, app)]);

    const jobs = await app
      .queue('rides')
      .addBulk(Array(10).fill({ name: 'book', data: { key: 'k' } }));

    for (const job of jobs) {
      expect(await app.settled(job)).toMatchObject({
        state: 'completed',
        returnvalue: 1,
        attemptsMade: 1,
      });
    }
    await expectOnce(app);
  });

  it('goes on in another process after a kill in the middle of a step', async () => {
    const app = await startProducer(backend);
    const first = await spawnWorker(fixture, app, { env: { ...SHORT_LOCK, STOP_AT: 'inside' } });
    const job = await book(app);
    await first.next('reached');
    await first.kill();
    await spawnWorker(fixture, app);

    expect((await app.settled(job)).state).toBe('completed');
    await expectOnce(app);
  });

  it('writes once when a blocked worker wakes after its job was given to another', async () => {
    const app = await startProducer(backend);
    const first = await spawnWorker(fixture, app, { env: { ...SHORT_LOCK, STOP_AT: 'inside' } });
    const job = await book(app);
    await first.next('reached');
    await spawnWorker(fixture, app);
    first.send('go', 3000);
    await first.next('left');

    expect((await app.settled(job)).state).toBe('completed');
    await expectOnce(app);
  });

  it('lets a frozen worker commit nothing once another has finished its run', async () => {
    const app = await startProducer(backend);
    const first = await spawnWorker(fixture, app, { env: { ...SHORT_LOCK, STOP_AT: 'end' } });
    const job = await book(app);
    await first.next('reached');
    first.signal('SIGSTOP');
    await app.sql(`SELECT pg_terminate_backend(pid) FROM ${advisoryLocks}`);
    await spawnWorker(fixture, app);
    await app.settled(job);
    first.send('go');
    first.signal('SIGCONT');

    expect(await first.close()).toEqual({ code: 0, signal: null });
    await expectOnce(app);
  });

  it.each(['a step', 'the end'])(
    'rests on the checkpoint alone when two workers race for %s',
    async (point) => {
      // Each takes its locks in a database of its own, so the locks keep nobody out.
      const acidic = { uniqueBy: () => 'k' };
      const elsewhere = await startApp({ backend });
      const one = await startFlows({ backend, acidic, concurrency: 1 });
      const options = { locks: { connection: elsewhere.database.url } };
      const two = await startFlows({
        backend,
        acidic,
        concurrency: 1,
        options,
        database: one.app.database,
      });
      const racing = gate();
      for (const f of [one, two]) {
        const work = () => f.note('once').then(async ({ id }) => (await racing.wait(), id));
        f.define(
          point === 'the end' ? work : () => f.workflow.step('a', work).catch(() => 'swallowed'),
          'race',
        );
      }
      const jobs = [await one.app.queue('flows').add('race', {})];
      await racing.reached();
      jobs.push(await one.app.queue('flows').add('race', {}));
      await racing.reached(2);
      racing.open();

      const results = await Promise.all(
        jobs.map(async (job) => (await one.app.settled(job)).returnvalue),
      );
      expect(await one.app.sql('SELECT id FROM notes')).toEqual([{ id: results[0] }]);
      expect(results[1]).toBe(results[0]);
    },
  );

  it('aborts a step whose lock is lost, and comes back without using an attempt', async () => {
    const f = await startFlows({ backend });
    const inStep = gate();
    const signals: AbortSignal[] = [];
    const job = await f.add(() =>
      f.workflow.step('a', async ({ signal }) => {
        signals.push(signal);
        await f.note('a');
        await inStep.wait();
        await f.note('b');
      }),
    );
    await inStep.reached();
    await f.app.sql(`SELECT pg_terminate_backend(pid) FROM ${advisoryLocks}`);
    await eventually(() => signals[0]!.aborted);
    inStep.open();

    expect(await f.app.settled(job)).toMatchObject({ state: 'completed', attemptsMade: 1 });
    expect(await f.app.notes()).toEqual(['a', 'b']);
  });

  it.each([
    ['finishes', {}, ['a', 'b', 'end']],
    ['is interrupted', { shutdownTimeout: 50 }, ['a']],
  ])('closes cleanly in the middle of a step that %s', async (outcome, options, notes) => {
    const app = await startApp({
      backend,
      queues: ['rides', 'mail'],
      options: { outbox: { relay: false } },
    });
    const worker = await spawnWorker(fixture, app, {
      env: { STOP_AT: 'inside', OPTIONS: JSON.stringify(options) },
    });
    const job = await book(app);
    await worker.next('reached');
    worker.send('worker:close');
    // An interrupted handler is left behind, and only then let go.
    if (outcome !== 'finishes') await eventually(async () => (await job.getState()) !== 'active');
    worker.send('go');

    expect(await worker.exited()).toEqual({ code: 0, signal: null });
    expect(await app.notes()).toEqual(notes);
    await eventually(async () => expect(await app.sql(`SELECT FROM ${advisoryLocks}`)).toEqual([]));
    await spawnWorker(fixture, app);
    expect(await app.settled(job)).toMatchObject({ state: 'completed', attemptsMade: 1 });
    await expectOnce(app);
  });

  it('finishes twenty jobs at once on a pool of two', async () => {
    const f = await startFlows({ backend, poolSize: 2 });
    const name = f.define(async () => {
      await f.notes.count();
      for (const step of ['a', 'b']) {
        await f.workflow.step(step, async () => {
          const undone = f.app.dataSource.transaction(() =>
            f.note('undone').then(() => Promise.reject(new Error('x'))),
          );
          await Promise.all([
            f.note('kept'),
            undone.catch(() => {}),
            f.app.dataSource.transaction(() => Promise.all([f.note('kept'), f.note('kept')])),
            f.outbox.add(
              'plain',
              f.define(() => {}, 'noop'),
              {},
            ),
          ]);
        });
      }
      await f.note('kept');
    });

    const jobs = await f.app.queue('flows').addBulk(Array(40).fill({ name, data: {} }));

    for (const job of jobs) expect((await f.app.settled(job)).state).toBe('completed');
    expect(await f.app.notes()).toEqual(Array(40 * 7).fill('kept'));
  });
});
