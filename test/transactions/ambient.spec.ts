import { DataSource, EntityManager, QueryFailedError, Repository } from 'typeorm';
import { TransactionAbortedError, TransactionEndedError } from '../../src/index.js';
import { eventually, gate, Note, startApp, type TestApp } from '../support/index.js';
import { checkAndReset, fail, ignore, logged, poolOf, type Tools, toolsOf } from './support.js';

let app: TestApp;
let tx: Tools['tx'], db: Tools['db'], notes: Tools['notes'], write: Tools['write'];
const prototypes = () =>
  [DataSource, EntityManager, Repository].map((type) =>
    Object.getOwnPropertyDescriptors(type.prototype),
  );
const prototypesBefore = prototypes();

beforeAll(async () => {
  app = await startApp({ poolSize: 2 });
  ({ tx, db, notes, write } = toolsOf(app));
});
afterEach(() => checkAndReset(app));

describe('the ambient transaction', () => {
  const ways: Record<string, (manager: EntityManager) => Promise<unknown>> = {
    'a repository': () => notes.save({ text: 'a' }),
    'the injected manager': () => app.get(EntityManager).insert(Note, { text: 'a' }),
    'the given manager': (manager) => manager.save(Note, { text: 'a' }),
    'a query builder': () => notes.createQueryBuilder().insert().values({ text: 'a' }).execute(),
    'a raw query': () => db.query('INSERT INTO notes (text) VALUES ($1)', ['a']),
    'several statements in one': () => db.query(`SELECT 1; INSERT INTO notes (text) VALUES ('a')`),
    'dataSource.transaction': () => db.transaction((own) => own.insert(Note, { text: 'a' })),
    'the pg client of a runner': async () =>
      (await db.createQueryRunner().connect()).query(`INSERT INTO notes (text) VALUES ('a')`),
  };

  it.each(Object.entries(ways))('is joined by %s', async (_, way) => {
    await expect(tx.run((manager) => way(manager).then(() => fail()))).rejects.toThrow('purpose');
    const result = await tx.run(async (manager) => {
      await way(manager);
      return [await notes.count(), await app.notes()];
    });

    expect(result).toEqual([1, []]);
    expect(await app.notes()).toEqual(['a']);
  });

  it('patches no prototype of TypeORM', () => {
    expect(prototypes()).toEqual(prototypesBefore);
  });

  it('takes no connection before its first statement', async () => {
    const pause = gate();
    const waiting = Array.from({ length: 5 }, () => tx.run(() => tx.run(pause.wait)));
    await pause.reached(5);

    expect(await notes.count()).toBe(0);
    pause.open();
    await Promise.all(waiting);
  });

  it('lets 20 callers with Promise.all and nested transactions share a pool of 2', async () => {
    const work = (id: number) =>
      tx.run(() =>
        Promise.all([
          notes.save({ text: `${id}` }),
          db.transaction(() => Promise.all([write(`${id}`), notes.count()])),
          tx.run(() => write('undone').then(() => fail())).catch(ignore),
          write(`${id}`),
        ]),
      );

    await Promise.all(Array.from({ length: 20 }, (_, id) => work(id)));

    expect(await app.notes()).toHaveLength(60);
    expect(await app.notes()).not.toContain('undone');
    expect(poolOf(app).totalCount).toBeLessThanOrEqual(2);
  });

  it('refuses a timer that writes after the end, and names outside', async () => {
    const ended = gate();
    const later = (work: () => Promise<unknown>) =>
      new Promise<any>((resolve) => setTimeout(() => resolve(ended.wait().then(work))));
    const { refused, allowed } = await tx.run(() => ({
      refused: later(() => write('late')).catch((error) => error),
      allowed: later(() => tx.outside(() => write('outside'))),
    }));
    ended.open();

    expect(await refused).toBeInstanceOf(TransactionEndedError);
    expect((await refused).message).toContain('outside');
    await allowed;
    expect(await app.notes()).toEqual(['outside']);
  });

  it('refuses its manager, and new nested transactions, after the end', async () => {
    const manager = await tx.run((manager) => manager);

    await expect(manager.count(Note)).rejects.toThrow(TransactionEndedError);
    await expect(manager.transaction(async () => {})).rejects.toThrow(TransactionEndedError);
  });

  it('keeps what outside wrote when it rolls back', async () => {
    await tx
      .run(async () => {
        await write('inside');
        await tx.outside(() => write('outside'));
        fail();
      })
      .catch(ignore);

    expect(await app.notes()).toEqual(['outside']);
  });

  it('rolls back with a nested transaction that nobody awaited', async () => {
    const pause = gate();
    let nested!: Promise<unknown>;
    const outer = tx.run(async () => {
      nested = tx.run(() => write('a').then(pause.wait)).catch((error) => error);
      await pause.reached();
    });

    await expect(outer).rejects.toThrow('still open');
    pause.open();
    expect(await nested).toBeInstanceOf(TransactionEndedError);
    expect(await app.notes()).toEqual([]);
  });

  it('refuses SQL that would end it', async () => {
    const run = (sql: string) =>
      tx.run(async () => {
        await write('before');
        await db.query(sql).catch(ignore);
        await write('after');
      });

    await expect(run(' commit')).rejects.toThrow('SQL that ends the transaction');
    await expect(run('SELECT 1; ROLLBACK')).rejects.toThrow('SQL that ends the transaction');
    expect(await app.notes()).toEqual([]);
  });
});

describe('a failed statement', () => {
  const violate = () => db.query(`INSERT INTO accounts (id) VALUES ('a'), ('a')`);

  it('is the QueryFailedError that TypeORM users expect', async () => {
    const error = await tx.run(violate).catch((error) => error);

    expect(error).toBeInstanceOf(QueryFailedError);
    expect(error.driverError.code).toBe('23505');
  });

  it('fails the transaction even if it is swallowed', async () => {
    const heard: string[] = [];
    const error = await tx
      .run(async () => {
        tx.afterCommit(() => heard.push('commit'));
        tx.afterRollback(() => heard.push('rollback'));
        await write('a');
        await violate().catch(ignore);
      })
      .catch((error) => error);

    expect(error).toBeInstanceOf(TransactionAbortedError);
    expect(error.cause.code).toBe('23505');
    expect(heard).toEqual(['rollback']);
    expect(await app.notes()).toEqual([]);
  });

  it('lets nothing commit on its own after a nested transaction has failed too', async () => {
    const run = tx.run(async () => {
      await violate().catch(ignore);
      await db.transaction(() => write('nested')).catch(ignore);
      await write('after').catch(ignore);
    });

    await expect(run).rejects.toThrow(TransactionAbortedError);
    expect(await app.notes()).toEqual([]);
  });

  it('costs only the nested transaction that it is in', async () => {
    await tx.run(async () => {
      await expect(tx.run(violate)).rejects.toThrow(QueryFailedError);
      await expect(tx.run(() => violate().catch(ignore))).rejects.toThrow(TransactionAbortedError);
      await write('after');
    });

    expect(await app.notes()).toEqual(['after']);
  });
});

describe('isolation', () => {
  const level = async () => (await db.query('SHOW transaction_isolation'))[0].transaction_isolation;

  it('is set for one transaction', async () => {
    expect(await tx.run(level, { isolation: 'SERIALIZABLE' })).toBe('serializable');
    expect(await tx.run(level)).toBe('read committed');
  });

  it('can be raised by a nested transaction only before the first statement', async () => {
    expect(await tx.run(() => db.transaction('REPEATABLE READ', level))).toBe('repeatable read');
    await expect(
      tx.run(() => level().then(() => tx.run(level, { isolation: 'SERIALIZABLE' }))),
    ).rejects.toThrow('Set isolation on the outermost');
  });

  it('refuses a level or an option that it does not know', async () => {
    await expect(tx.run(level, { isolation: 'serial' as never })).rejects.toThrow(
      /isolation must be one of .*"SERIALIZABLE", but got "serial"/,
    );
    await expect(tx.run(level, { level: 1 } as never)).rejects.toThrow('no option "level"');
  });
});

describe('afterCommit and afterRollback', () => {
  it('follow the outermost transaction, and run outside it', async () => {
    const heard: unknown[] = [];
    await tx.run(async () => {
      await tx.run(() => tx.afterCommit(async () => heard.push(await app.notes())));
      await tx
        .run(() => {
          tx.afterCommit(() => heard.push('never'));
          tx.afterRollback(() => write('compensation'));
          fail();
        })
        .catch(ignore);
      await write('a');
      expect(heard).toEqual([]);
    });

    expect(heard).toEqual([['a']]);
    expect(await app.notes()).toEqual(['a', 'compensation']);
  });

  it('run at once, or never, with no transaction open', () => {
    const heard: string[] = [];
    tx.afterCommit(() => heard.push('commit'));
    tx.afterRollback(() => heard.push('rollback'));

    expect(heard).toEqual(['commit']);
  });

  it('log a callback that throws, and go on', async () => {
    const result = await tx.run(() => {
      tx.afterCommit(() => fail('first'));
      tx.afterCommit(() => write('second'));
      return 'done';
    });

    expect([result, await app.notes()]).toEqual(['done', ['second']]);
    expect(logged(app, 'error')).toEqual([expect.stringContaining('first')]);
  });

  it("follow the user's own dataSource.transaction and its savepoints", async () => {
    const heard: string[] = [];
    const listen = (name: string) => {
      tx.afterCommit(() => heard.push(`${name} committed`));
      tx.afterRollback(() => heard.push(`${name} rolled back`));
    };
    await db.transaction(async (manager) => {
      listen('outer');
      await manager.transaction(async () => (listen('inner'), fail())).catch(ignore);
      expect(heard).toEqual([]);
    });
    await db.transaction(async (manager) => {
      listen('swallowed');
      await manager.query('SELECT 1 / 0').catch(ignore);
    });

    await eventually(() =>
      expect(heard).toEqual(['outer committed', 'inner rolled back', 'swallowed rolled back']),
    );
  });
});
