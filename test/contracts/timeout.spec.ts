import {
  Acidic,
  Contract,
  JobTimeoutError,
  RetryOn,
  TimeoutContract,
  WorkflowService,
} from '../../src/index.js';
import { aborted, add, forever, run, startScripted } from '../pipeline/scripted.js';
import {
  createDatabase,
  describeEachBackend,
  describeWith,
  eventually,
  gate,
  Note,
  startPgBouncer,
  type TestApp,
} from '../support/index.js';
import { busySessions, checkAndReset, toolsOf } from '../transactions/support.js';

const LIMITS = [100, 500, 2500, 12_500];
const limit = (max: number, jobNames?: string[]) =>
  Contract(new TimeoutContract({ max, jobNames }));
const limits = () => LIMITS.map((max) => limit(max, [`within ${max}`]));
const processors = {
  limited: [limit(100, ['job']), ...limits()],
  acidic: [Acidic(), ...limits()],
  generous: [limit(3_600_000)],
  ruled: [limit(20), RetryOn(JobTimeoutError, { attempts: 3, wait: 0 })],
};
const SLEEP = 'SELECT pg_sleep(60)';

/** On a slow machine the limit may come before the work has got to its sleep, so it is raised. */
async function timeOutDuring(app: TestApp, queue: string, work: () => Promise<unknown>) {
  for (const max of LIMITS) {
    const job = await add(app, queue, work, { name: `within ${max}` });
    let hasSlept = false;
    await eventually(async () => {
      const sleepers = await app.sql(
        `SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'`,
      );
      return (hasSlept = sleepers.length > 0) || job.breaches.length > 0;
    });
    const settled = await job.settled();
    if (hasSlept) return settled;
  }
  throw new Error('The job never got to its sleep.');
}

function cancelsStatements(getApp: () => TestApp) {
  const ways: [string, string, (app: TestApp) => Promise<unknown>][] = [
    ['on its own', 'limited', (app) => app.dataSource.query(SLEEP)],
    [
      "in the user's transaction",
      'limited',
      (app) =>
        app.dataSource.transaction(async (own) => {
          await own.insert(Note, { text: 'a' });
          await Promise.all([own.query(SLEEP), own.insert(Note, { text: 'queued' })]);
        }),
    ],
    [
      'in a nested ambient transaction',
      'limited',
      (app) => {
        const { tx, db, write } = toolsOf(app);
        return tx.run(() => write('a').then(() => tx.run(() => db.query(SLEEP))));
      },
    ],
    [
      'in an @Acidic step',
      'acidic',
      (app) => {
        const { db, write } = toolsOf(app);
        return app.get(WorkflowService).step('slow', () => write('a').then(() => db.query(SLEEP)));
      },
    ],
    [
      'behind a stream',
      'limited',
      async ({ dataSource }) =>
        (
          await dataSource.createQueryBuilder().select('pg_sleep(60)').fromDummy().stream()
        ).toArray(),
    ],
    [
      'behind a stream in an @Acidic handler',
      'acidic',
      async ({ dataSource }) => (await dataSource.createQueryRunner().stream(SLEEP)).toArray(),
    ],
  ];

  it.each(ways)('has its statement cancelled %s', async (_, queue, way) => {
    const app = getApp();

    const job = await timeOutDuring(app, queue, () => way(app));

    expect(job.failedReason).toContain('breached TimeoutContract');
    await eventually(async () => expect(await busySessions(app)).toEqual([]));
    expect(await app.notes()).toEqual([]);
  });
}

describeEachBackend('a job that times out', (backend) => {
  let app: TestApp;
  beforeAll(async () => {
    app = await startScripted(processors, { backend, poolSize: 2 });
  });
  afterEach(() => checkAndReset(app));

  cancelsStatements(() => app);

  it('is refused when it ignores its signal and writes later', async () => {
    const { tx, db, write } = toolsOf(app);
    const later = gate();
    let outcomes: unknown[] = [];
    const job = await run(app, 'limited', async () => {
      await later.wait();
      outcomes = await Promise.allSettled([
        write('plain'),
        tx.outside(() => write('outside')),
        tx.run(() => write('ambient')),
        db.transaction((own) => own.insert(Note, { text: 'own' })),
      ]);
    });
    later.open();

    const refused = { status: 'rejected', reason: expect.any(JobTimeoutError) };
    await eventually(() => expect(outcomes).toEqual([refused, refused, refused, refused]));
    expect(job.breaches).toMatchObject([{ contract: 'TimeoutContract', expected: 100 }]);
    expect(await app.notes()).toEqual([]);
  });

  it('has its idle transactions rolled back, although it never returns', async () => {
    const { tx, db, write } = toolsOf(app);

    await run(app, 'limited', () =>
      Promise.all([
        tx.run(() => write('ambient').then(forever)),
        db.transaction((own) => own.insert(Note, { text: 'own' }).then(forever)),
      ]),
    );

    await eventually(async () => expect(await busySessions(app)).toEqual([]));
    expect(await app.notes()).toEqual([]);
  });

  it('gives back the connection of a runner that it never releases', async () => {
    await run(app, 'limited', () => app.dataSource.createQueryRunner().query(SLEEP).catch(forever));
    await run(app, 'limited', () =>
      app.dataSource.createQueryRunner().query('SELECT 1').then(forever),
    );
  });

  it('sees its signal abort, frees its slot and is retried by its normal rules', async () => {
    let reason: Promise<unknown> | undefined;
    const job = await run(
      app,
      'limited',
      (job, signal) => (job.attemptsMade > 0 ? 'second' : (reason = aborted(signal)).then(forever)),
      { attempts: 2 },
    );

    expect(job).toMatchObject({ returnvalue: 'second', failures: [{ outcome: 'retrying' }] });
    expect(await reason).toBeInstanceOf(JobTimeoutError);
  });

  it('follows a retry rule for JobTimeoutError', async () => {
    expect(await run(app, 'ruled', forever)).toMatchObject({ state: 'failed', attemptsMade: 3 });
  });

  it('is not one that finishes in time', async () => {
    const job = await run(app, 'generous', async () => (await toolsOf(app).write('a'), 'done'));

    expect(job).toMatchObject({ returnvalue: 'done', breaches: [] });
  });
});

describeWith('pgbouncer', 'a job that times out behind PgBouncer', () => {
  let app: TestApp;
  beforeAll(async () => {
    const database = await createDatabase();
    const { url } = await startPgBouncer({ database });
    const options = { locks: { connection: { connectionString: database.url } } };
    app = await startScripted(processors, { database, typeorm: { url }, options });
  });
  afterEach(() => checkAndReset(app));

  cancelsStatements(() => app);
});
