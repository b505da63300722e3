import type { EntitySubscriberInterface } from 'typeorm';
import { JobRefusedError, OutboxService, TransactionService } from '../../src/index.js';
import {
  Account,
  describeEachBackend,
  eventually,
  gate,
  Note,
  startApp,
  type TestApp,
} from '../support/index.js';

describeEachBackend('staging', (backend) => {
  let app: TestApp;
  let outbox: OutboxService;
  let transactions: TransactionService;
  beforeAll(async () => {
    const defaultJobOptions = { attempts: 7, removeOnFail: 3 };
    // With so rare a poll, only the push after a commit can deliver.
    const options = { outbox: { pollInterval: '1h', maxDataBytes: 1000 } };
    app = await startApp({
      backend,
      queues: ['mail', { name: 'tuned', defaultJobOptions }],
      options,
    });
    outbox = app.get(OutboxService);
    transactions = app.get(TransactionService);
  });
  beforeEach(() => app.queue('mail').drain(true));

  const stage = (name: string, opts = {}) => outbox.add('mail', name, {}, opts);
  const fail = () => Promise.reject(new Error('undo'));
  async function delivered(queue = 'mail') {
    await eventually(async () =>
      expect(await app.sql('SELECT FROM job_contracts.outbox')).toEqual([]),
    );
    return app.queue(queue).getJobs(['waiting', 'delayed', 'prioritized'], 0, -1, true);
  }
  const names = async () => (await delivered()).map((job) => job.name).sort();

  it('adds a job at the commit and not before', async () => {
    const staged = gate();
    const done = transactions.run(() =>
      outbox
        .add('mail', 'a', { at: new Date(0) })
        .then((result) => staged.wait().then(() => result)),
    );
    await staged.reached();
    await stage('alone');
    expect(await names()).toEqual(['alone']);
    staged.open();

    const result = await done;
    const job = (await delivered()).find(({ name }) => name === 'a');
    expect(result).toEqual({ staged: true, jobId: job?.id });
    expect(job?.data).toEqual({ at: '1970-01-01T00:00:00.000Z' });
  });

  it('drops only the job of an inner rollback, and all of an outer one', async () => {
    const work = (prefix: string) => async () => {
      await stage(`${prefix} before`);
      await app.dataSource.transaction(() => stage(`${prefix} undone`).then(fail)).catch(() => {});
      await transactions.run(() => stage(`${prefix} nested`));
    };
    await transactions.run(work('kept'));
    await transactions.run(() => work('lost')().then(fail)).catch(() => {});

    expect(await names()).toEqual(['kept before', 'kept nested']);
  });

  it("stages in a user's own transaction", async () => {
    await app.dataSource.transaction((manager) => stage('by manager', { manager }));
    await app.dataSource.transaction(() => stage('by call chain'));
    await app.dataSource.transaction(() => stage('rolled back').then(fail)).catch(() => {});
    await app.dataSource.transaction(async (manager) => {
      await stage('aborted', { manager });
      await manager.insert(Account, [{ id: 'a' }, { id: 'a' }]).catch(() => {});
    });
    const runner = app.dataSource.createQueryRunner();
    await runner.startTransaction();
    await outbox.addBulk('mail', [{ name: 'by runner', data: {} }], { manager: runner.manager });
    await runner.commitTransaction();
    await stage('by idle runner', { manager: runner.manager });
    await runner.release();

    expect(await names()).toEqual(['by call chain', 'by idle runner', 'by manager', 'by runner']);
  });

  it('stages with the manager of a subscriber', async () => {
    const subscriber: EntitySubscriberInterface<Note> = {
      listenTo: () => Note,
      async afterInsert({ entity, manager }) {
        await stage(entity.text, { manager });
        if (entity.text === 'refused') await fail();
      },
    };
    app.dataSource.subscribers.push(subscriber);
    const save = (text: string) => app.dataSource.manager.save(Note, { text });
    await save('saved');
    await save('refused').catch(() => {});
    await transactions.run(() => save('ambient'));
    app.dataSource.subscribers.pop();

    expect(await names()).toEqual(['ambient', 'saved']);
  });

  it("keeps the job's options and the queue's defaults", async () => {
    const opts = {
      jobId: 'mine',
      priority: 4,
      backoff: { type: 'exponential', delay: 9 },
      removeOnFail: 1,
      fromANewerRelease: true,
    };
    await outbox.add(app.queue('tuned'), 'a', {}, opts);

    expect(await delivered('tuned')).toMatchObject([
      { id: 'mine', priority: 4, opts: { ...opts, attempts: 7 } },
    ]);
  });

  it('stages a bulk in order, and the same payload twice if asked to', async () => {
    const jobs = Array.from({ length: 450 }, (_, index) => ({
      name: 'same',
      data: { n: index >> 1 },
    }));
    const results = await outbox.addBulk('mail', jobs);

    expect((await delivered()).map(({ id }) => ({ staged: true, jobId: id }))).toEqual(results);
    expect(await outbox.addBulk('mail', [])).toEqual([]);
  });

  it('keeps jobs in their order and in their savepoint, whatever is sent after them', async () => {
    const expected = Array.from({ length: 40 }, (_, index) => `${index}`);
    await transactions.run(async (manager) => {
      for (const name of expected) await stage(name);
      await manager.query('SELECT 1; SELECT 2');
      await stage('before the savepoint');
      await transactions.run(() => stage('undone').then(fail)).catch(() => {});
      await outbox.addBulk(
        'mail',
        ['x', 'y'].map((name) => ({ name, data: {} })),
      );
      await stage('last');
    });

    expect((await delivered()).map(({ name }) => name)).toEqual([
      ...expected,
      'before the savepoint',
      'x',
      'y',
      'last',
    ]);
  });

  it('stages one job for one uniqueBy, queue and job name', async () => {
    await transactions
      .run(() => stage('a', { uniqueBy: { x: 1, y: [2] } }).then(fail))
      .catch(() => {});
    const racing = await Promise.all(
      Array.from({ length: 8 }, () =>
        transactions.run(() => stage('a', { uniqueBy: { x: 1, y: [2] } })),
      ),
    );
    await delivered();
    const later = await outbox.addBulk(
      'mail',
      [
        ['a', { y: [2], x: 1 }],
        ['b', { x: 1, y: [2] }],
        ['c', 0],
        ['c', 0],
        ['c', '0'],
      ].map(([name, uniqueBy]) => ({ name: name as string, data: {}, opts: { uniqueBy } })),
    );

    expect(racing.filter(({ staged }) => staged)).toHaveLength(1);
    expect(later.map(({ staged }) => staged)).toEqual([false, true, true, false, true]);
    expect(await names()).toEqual(['a', 'b', 'c', 'c']);
    expect(await outbox.add('tuned', 'c', {}, { uniqueBy: 0 })).toMatchObject({ staged: true });
  });

  const cycle: Record<string, unknown> = { secret: 'hidden' };
  cycle.self = cycle;
  it.each<[string, Parameters<OutboxService['add']>, RegExp]>([
    ['an unknown queue', ['male', 'a', {}], /no queue "male".*Registered: .*"mail"/],
    ['an empty name', ['mail', '', {}], /name must be a string/],
    ['an integer as id', ['mail', 'a', {}, { jobId: '12' }], /cannot be integers/],
    ['a colon in the id', ['mail', 'a', {}, { jobId: 'a:b' }], /cannot contain :/],
    [
      'a fractional priority',
      ['mail', 'a', {}, { priority: 1.5 }],
      /priority must be a whole number/,
    ],
    ['too high a priority', ['mail', 'a', {}, { priority: 2 ** 22 }], /Priority should be between/],
    ['a delay that is no number', ['mail', 'a', {}, { delay: NaN }], /delay must be/],
    [
      'a size limit that is passed',
      ['mail', 'a', { text: 'hidden' }, { sizeLimit: 3 }],
      /exceeds the limit/,
    ],
    ['a misspelt option', ['mail', 'a', {}, { uniqeBy: 1 } as object], /Did you mean uniqueBy/],
    ['a bigint', ['mail', 'a', { id: 1n }], /at "id" there is a bigint/],
    ['a Map', ['mail', 'a', { tags: new Map() }], /at "tags" there is a Map/],
    ['a cycle', ['mail', 'a', cycle], /circular/],
    ['too much data', ['mail', 'a', 'hidden'.repeat(200)], /outbox.maxDataBytes is 1000/],
    ['an undefined key', ['mail', 'a', {}, { uniqueBy: undefined }], /uniqueBy .* undefined/],
  ])('refuses %s before the commit', async (_, args, message) => {
    const error = await transactions
      .run(() => stage('before').then(() => outbox.add(...args)))
      .catch((error) => error);

    expect(error).toBeInstanceOf(JobRefusedError);
    expect(error.message).toMatch(message);
    expect(error.message).not.toContain('hidden');
    expect(await names()).toEqual([]);
  });

  it('takes a delay that was computed with fractions', async () => {
    await stage('a', { delay: 60_000.5 });

    expect(await delivered()).toMatchObject([{ delay: 60_001 }]);
  });

  it('delivers any text, or refuses what the backend cannot store', async () => {
    const data = { text: `nul \0 half \ud800 ' \\u0000` };
    const outcome = await outbox.add('mail', `it's`, data).catch((error) => error.message);

    if (backend === 'redis') expect(await delivered()).toMatchObject([{ name: `it's`, data }]);
    else expect(outcome).toMatch(/Postgres backend cannot store/);
  });
});
