import { EntityManager } from 'typeorm';
import { Contract, OutboxService, ReadOnlyContract } from '../../src/index.js';
import { add, run, startScripted } from '../pipeline/scripted.js';
import { describeEachBackend, gate, Note, type TestApp } from '../support/index.js';
import {
  checkAndReset,
  expectPoolAtRest,
  fail,
  ignore,
  type Tools,
  toolsOf,
} from '../transactions/support.js';

const INSERT = `INSERT INTO notes (text) VALUES ('a')`;

describeEachBackend('a read-only job', (backend) => {
  let app: TestApp;
  let tx: Tools['tx'], db: Tools['db'], notes: Tools['notes'], write: Tools['write'];

  beforeAll(async () => {
    // With one connection, a guard that outlived its statement would hit the next user at once.
    app = await startScripted(
      { reads: [Contract(new ReadOnlyContract())], writes: [] },
      { backend, poolSize: 1 },
    );
    ({ tx, db, notes, write } = toolsOf(app));
    await app.sql(
      `CREATE FUNCTION scribble() RETURNS int LANGUAGE sql AS $$ ${INSERT}; SELECT 1 $$`,
    );
  });
  afterEach(async () => {
    await write('the pool can still write');
    await checkAndReset(app);
  });

  async function withRunner(work: (runner: ReturnType<typeof db.createQueryRunner>) => unknown) {
    const runner = db.createQueryRunner();
    try {
      await work(runner);
    } finally {
      await runner.release();
    }
  }
  const stream = async (sql: string) =>
    (await db.createQueryBuilder().select(sql, 'n').fromDummy().stream()).toArray();

  const writes: Record<string, () => Promise<unknown>> = {
    'a repository': () => notes.save({ text: 'a' }),
    'the injected manager': () => app.get(EntityManager).insert(Note, { text: 'a' }),
    'a raw query': () => db.query(INSERT),
    'a query builder': () => notes.createQueryBuilder().delete().execute(),
    'a query runner of its own': () => withRunner((runner) => runner.query(INSERT)),
    'WITH ... DELETE': () => db.query('WITH gone AS (DELETE FROM notes RETURNING id) TABLE gone'),
    'a SQL function': () => db.query('SELECT scribble()'),
    'a script with a transaction': () => db.query(`START TRANSACTION; ${INSERT}; COMMIT`),
    'its own transaction': () => db.transaction('SERIALIZABLE', (own) => own.query(INSERT)),
    TransactionService: () => tx.run(() => tx.run(() => write('a'))),
    outside: () => tx.outside(() => write('a')),
    'the outbox': () => app.get(OutboxService).add('writes', 'job', {}),
    'a stream': () => stream('scribble()'),
    'a stream in a transaction': () => tx.run(() => stream('scribble()')),
  };

  it.each(Object.entries(writes))('cannot write through %s, caught or not', async (_, way) => {
    const thrown = await run(app, 'reads', way, { attempts: 2 });
    const caught = await run(app, 'reads', () => way().catch(ignore), { attempts: 2 });

    for (const job of [thrown, caught]) {
      expect(job).toMatchObject({ state: 'failed', attemptsMade: 1 });
      expect(job.failedReason).toMatch(/breached ReadOnlyContract: cannot execute .* read-only/);
    }
    expect(await app.notes()).toEqual([]);
  });

  it('reads in every way, and holds nothing in between', async () => {
    const pause = gate();
    const reader = await add(app, 'reads', async () => {
      const counts = [
        await notes.count(),
        await db.transaction((own) => own.count(Note)),
        await tx.run(() => notes.count()),
        (await stream('generate_series(1, 250)')).length,
      ];
      await db.query('SELECT 1 / 0').catch(ignore);
      await stream('nothing').catch(ignore);
      const endless = db.createQueryBuilder().select('generate_series(1, 100000)').fromDummy();
      for await (const _ of await endless.stream()) break;
      await pause.wait();
      return counts;
    });
    await pause.reached();

    await expectPoolAtRest(app);
    const writer = await run(app, 'writes', () => write('meanwhile'));
    pause.open();

    expect(writer).toMatchObject({ state: 'completed', breaches: [] });
    expect(await reader.settled()).toMatchObject({ returnvalue: [0, 0, 0, 250], breaches: [] });
  });

  it('keeps no transaction open on its own runner after a stream', async () => {
    let states: unknown;
    await run(app, 'reads', () =>
      withRunner(async (runner) => {
        const [{ pid }] = await runner.query('SELECT pg_backend_pid() AS pid');
        await (await runner.stream('SELECT 1')).toArray();
        states = await app.sql('SELECT state FROM pg_stat_activity WHERE pid = $1', [pid]);
      }),
    );

    expect(states).toEqual([{ state: 'idle' }]);
  });

  it('leaves writers alone that take turns with it on the connection', async () => {
    const together = gate();
    const often = (work: () => Promise<unknown>) => async () => {
      await together.wait();
      for (let round = 0; round < 20; round++) await work();
    };
    // The first statement fails, so the runner is released with the others under way.
    const hasty = () =>
      withRunner((runner) =>
        Promise.all(['1 / 0', '1', '2'].map((value) => runner.query(`SELECT ${value}`))),
      ).catch(ignore);
    const reader = await add(app, 'reads', often(hasty));
    const writer = await add(
      app,
      'writes',
      often(() => notes.save({ text: 'a' })),
    );
    await together.reached(2);
    together.open();

    expect((await reader.settled()).state).toBe('completed');
    expect((await writer.settled()).failedReason).toBeFalsy();
    expect(await app.notes()).toHaveLength(20);
  });

  it('does not bind the handler of its breach', async () => {
    await run(app, 'reads', { process: () => write('job'), onBreach: () => write('handler') });

    expect(await app.notes()).toEqual(['handler']);
  });

  it('fails with an error of its own, and is still a breach', async () => {
    const job = await run(app, 'reads', () => write('a').catch(() => fail('mine')));

    expect(job).toMatchObject({ failedReason: 'mine', breaches: [{ expected: 'no writes' }] });
  });
});
