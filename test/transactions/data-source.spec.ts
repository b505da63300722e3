import { NestFactory } from '@nestjs/core';
import { DataSource, type EntitySubscriberInterface, type Logger } from 'typeorm';
import { AdvisoryLockService, JobContractsModule, TransactionService } from '../../src/index.js';
import {
  createDatabase,
  eventually,
  Note,
  onCleanup,
  spawnWorker,
  startApp,
  type TestApp,
} from '../support/index.js';
import { checkAndReset, expectPoolAtRest, fail, ignore, poolOf, toolsOf } from './support.js';

describe.each([false, true])('a pool with pipeline: %s', (pipeline) => {
  let app: TestApp;
  beforeAll(async () => {
    app = await startApp({ poolSize: 2, typeorm: { extra: { pipeline } } });
  });
  afterEach(() => checkAndReset(app));

  const terminate = (pid: number) => app.sql('SELECT pg_terminate_backend($1, 20000)', [pid]);
  const ownPid = async () => (await app.dataSource.query('SELECT pg_backend_pid() AS pid'))[0].pid;

  it('commits, rolls back and streams', async () => {
    const { tx, notes, write } = toolsOf(app);
    await tx.run(() => app.dataSource.query('SELECT 1 / 0')).catch(ignore);

    const rows = await tx.run(async () => {
      await Promise.all([write('a'), tx.run(() => write('b').then(() => fail())).catch(ignore)]);
      return (await notes.createQueryBuilder().stream()).toArray();
    });

    expect(rows).toHaveLength(1);
    expect(await app.notes()).toEqual(['a']);
  });

  it('rolls back, and says so, when the connection is lost between statements', async () => {
    const { tx, write } = toolsOf(app);
    const heard: string[] = [];

    const run = tx.run(async () => {
      tx.afterRollback(() => heard.push('rollback'));
      await write('before');
      await terminate(await ownPid());
      await eventually(() => poolOf(app).totalCount === poolOf(app).idleCount);
      await write('after').catch(ignore);
    });

    await expect(run).rejects.toThrow('connection to Postgres was lost');
    await tx.run(() => write('next'));
    expect([heard, await app.notes()]).toEqual([['rollback'], ['next']]);
  });

  it('rolls back when the connection is lost during a statement', async () => {
    const { tx, db, write } = toolsOf(app);

    const run = tx.run(async () => {
      await write('before');
      await tx.run(() => db.query('SELECT pg_terminate_backend(pg_backend_pid())')).catch(ignore);
      await write('after').catch(ignore);
    });

    await expect(run).rejects.toThrow();
    expect(await app.notes()).toEqual([]);
  });

  it('calls neither callback when the connection is lost during COMMIT', async () => {
    const { tx, db } = toolsOf(app);
    await app.sql(`
      CREATE TABLE fatal (id int);
      CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(20); RETURN NULL; END $$;
      CREATE CONSTRAINT TRIGGER die AFTER INSERT ON fatal INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION die()`);
    const heard: string[] = [];

    const run = tx.run(async () => {
      tx.afterCommit(() => heard.push('commit'));
      tx.afterRollback(() => heard.push('rollback'));
      await db.query('INSERT INTO fatal VALUES (1)');
    });

    await expect(run).rejects.toThrow('terminating connection');
    expect(heard).toEqual([]);
  });
});

it('fails as a whole when the pool gave no connection for a nested transaction', async () => {
  const app = await startApp({ poolSize: 1 });
  const { tx, db, write } = toolsOf(app);
  const hog = db.createQueryRunner();
  await hog.connect();
  const { options } = poolOf(app);
  options.connectionTimeoutMillis = 20;

  const run = tx.run(async () => {
    const nested = async () => {
      await write('first').catch(ignore);
      options.connectionTimeoutMillis = 0;
      await hog.release();
      await write('second');
    };
    await tx.run(nested).catch(ignore);
  });

  await expect(run).rejects.toThrow('timeout');
  expect(await app.notes()).toEqual([]);
  await expectPoolAtRest(app);
});

it("keeps TypeORM's logger and subscribers working", async () => {
  const statements: string[] = [];
  const logger = { logQuery: (text: string) => statements.push(text.split(' ')[0] ?? '') };
  const app = await startApp({
    typeorm: {
      logger: { ...logger, logQueryError: ignore, logSchemaBuild: ignore } as unknown as Logger,
    },
  });
  const { tx, db, notes, write } = toolsOf(app);
  statements.length = 0;
  await tx.run(() => write('logged'));
  expect(statements).toEqual(['INSERT', 'BEGIN', 'COMMIT']);

  const heard: string[] = [];
  const subscriber: EntitySubscriberInterface = {
    afterInsert: async ({ manager, queryRunner }) => {
      queryRunner.data.inserted = true;
      await manager.query(`INSERT INTO accounts (id) VALUES (gen_random_uuid())`);
    },
    afterTransactionStart: () => void heard.push('start'),
    beforeTransactionCommit: async ({ manager }) => void heard.push(`${await manager.count(Note)}`),
    afterTransactionCommit: ({ queryRunner }) =>
      void heard.push(`commit ${queryRunner.data.inserted}`),
    afterTransactionRollback: () => void heard.push('rollback'),
  };
  db.subscribers.push(subscriber);

  await tx.run(() => notes.save({ text: 'kept' }));
  await tx.run(() => notes.save({ text: 'undone' }).then(() => fail())).catch(ignore);

  expect(heard).toEqual(['start', '2', 'commit true', 'start', 'rollback']);
  expect(await app.sql('SELECT FROM accounts')).toHaveLength(1);
  await expectPoolAtRest(app);
});

it('refuses a subscriber that would wait for the start which it is hearing of', async () => {
  const app = await startApp();
  const { tx, db } = toolsOf(app);
  db.subscribers.push({
    afterTransactionStart: ({ manager }) =>
      app.get(AdvisoryLockService).lockTransaction(1, { manager }),
  });

  await expect(tx.run(() => db.query('SELECT 1'))).rejects.toThrow(
    /while its transaction is starting/,
  );
  await expectPoolAtRest(app);
});

it('reads from the primary inside a transaction, and from the replica outside', async () => {
  const database = await createDatabase();
  const replica = await createDatabase();
  const replication = { master: { url: database.url }, slaves: [{ url: replica.url }] };
  const app = await startApp({ database, typeorm: { url: undefined, replication } });
  const { tx, db } = toolsOf(app);
  const read = async () =>
    (await db.createQueryBuilder().select('current_database()', 'name').fromDummy().getRawOne())
      .name;

  expect(await tx.run(read)).toBe(database.name);
  expect(await read()).toBe(replica.name);
});

it('serves one application after another with the same DataSource object', async () => {
  const database = await createDatabase();
  const db = new DataSource({ type: 'postgres', url: database.url, entities: [Note] });
  await (await db.initialize()).synchronize();
  onCleanup(() => db.destroy());
  const boot = () =>
    NestFactory.createApplicationContext(
      {
        module: class Root {},
        imports: [JobContractsModule.forRoot()],
        providers: [{ provide: DataSource, useValue: db }],
      },
      { logger: false, abortOnError: false },
    );
  const first = await boot();
  await expect(boot()).rejects.toThrow('Another application');
  await first.close();
  const second = await boot();
  onCleanup(() => second.close());

  const run = second.get(TransactionService).run(async () => {
    await db.transaction((manager) => manager.insert(Note, { text: 'a' }));
    await db.query('SELECT 1 / 0').catch(ignore);
  });

  await expect(run).rejects.toThrow('division by zero');
  expect(await database.sql('SELECT FROM notes')).toEqual([]);
});

it('draws no deprecation warning from pg for statements sent at once', async () => {
  const fixture = new URL('./fixtures/concurrent.worker.ts', import.meta.url);
  const worker = await spawnWorker(fixture, { database: await createDatabase() });
  await worker.next('done');

  expect(await worker.close()).toEqual({ code: 0, signal: null });
  expect(worker.output).toBe('');
});
