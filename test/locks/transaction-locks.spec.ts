import { LockLostError, LockNotAcquiredError, LockUpgradeError } from '../../src/index.js';
import { Account, eventually, gate, Note } from '../support/index.js';
import {
  aborted,
  advisoryLocks,
  failureOf,
  hold,
  someoneWaitsInPostgres,
  startLocks,
  terminateLockConnections,
} from './support.js';

let { app, locks, transactions } = {} as Awaited<ReturnType<typeof startLocks>>;
beforeAll(async () => void ({ app, locks, transactions } = await startLocks()));
afterEach(async () => {
  await eventually(async () => expect(await advisoryLocks(app.database)).toEqual([]));
  await app.sql('TRUNCATE notes, accounts');
});
const write = (text: string) => app.dataSource.manager.insert(Note, { text });
const isHeld = async () => (await advisoryLocks(app.database)).length > 0;

describe('a transaction lock', () => {
  it('is an error with no transaction open', async () => {
    await expect(locks.lockTransaction('k')).rejects.toThrow('no transaction open');
    await expect(locks.tryLockTransaction('k')).rejects.toThrow('no transaction open');
    const { manager } = app.dataSource;
    await expect(locks.lockTransaction('k', { manager })).rejects.toThrow('no transaction open');
  });

  it('lasts until the transaction ends, whichever way it was opened', async () => {
    const check = async () => {
      await locks.lockTransaction('k');
      expect([await locks.tryLockTransaction('k'), locks.owns('k')]).toEqual([true, true]);
      expect(await transactions.outside(() => locks.tryAcquire('k'))).toBeNull();
    };
    await transactions.run(check);
    await app.dataSource.transaction(check);

    const runner = app.dataSource.createQueryRunner();
    await runner.startTransaction();
    await locks.lockTransaction('k', { manager: runner.manager });
    expect(await transactions.run(() => locks.tryLockTransaction('k'))).toBe(false);
    await runner.rollbackTransaction();
    await runner.release();
    expect(await isHeld()).toBe(false);
  });

  it('leaves the transaction usable and lock_timeout as it was, after a timeout or a wait', async () => {
    const holder = await hold(locks, 'k');
    await transactions.run(async (manager) => {
      await manager.query(`SET LOCAL lock_timeout = '7s'`);
      await write('before');
      await expect(locks.lockTransaction('k', { wait: 20 })).rejects.toThrow(LockNotAcquiredError);
      expect(await manager.query('SHOW lock_timeout')).toEqual([{ lock_timeout: '7s' }]);

      const waiting = locks.lockTransaction('k');
      await someoneWaitsInPostgres(app.database);
      await Promise.all([holder.release(), waiting]);
      expect(await manager.query('SHOW lock_timeout')).toEqual([{ lock_timeout: '7s' }]);
      await write('after');
    });

    expect(await app.notes()).toEqual(['before', 'after']);
  });

  it('refuses to turn shared into exclusive, unless a savepoint has undone the shared one', async () => {
    await transactions.run(async () => {
      const undone = () =>
        locks.lockTransaction('a', { shared: true }).then(() => Promise.reject(new Error()));
      await failureOf(transactions.run(undone));
      await locks.lockTransaction('a');

      await locks.lockTransaction('b', { shared: true });
      await expect(locks.lockTransaction('b')).rejects.toThrow(LockUpgradeError);
      await expect(locks.withLock('b', () => {})).rejects.toThrow(LockUpgradeError);
    });
  });

  it('does not starve behind shared session locks of this process', async () => {
    const reader = await hold(locks, 'k', { shared: true });
    const order: string[] = [];
    const writer = transactions.run(() =>
      locks.lockTransaction('k').then(() => order.push('writer')),
    );
    await someoneWaitsInPostgres(app.database);
    const lateReader = locks.withLock('k', () => order.push('reader'), { shared: true });
    await locks.isLocked('k');
    await Promise.all([reader.release(), writer, lateReader]);

    expect(order).toEqual(['writer', 'reader']);
  });
});

describe('a session lock inside a transaction', () => {
  it('gives three waiters their turn or a timeout, and each sees what was committed', async () => {
    await app.sql(`INSERT INTO accounts VALUES ('a', 0)`);
    const beforeCommit = gate();
    const increment = (wait = '30s') =>
      transactions.run(async (manager) => {
        const add = async () => {
          const { balance } = await manager.findOneByOrFail(Account, { id: 'a' });
          await manager.update(Account, 'a', { balance: balance + 1 });
          return balance;
        };
        const seen = await locks.withLock('a', add, { wait });
        await beforeCommit.wait();
        return seen;
      });
    const holder = increment();
    await beforeCommit.reached();
    const [first, impatient, third] = [increment(), failureOf(increment('30ms')), increment()];

    expect((await impatient).message).toContain('The lock "a" was not free within 30 ms');
    beforeCommit.open();
    expect(await Promise.all([holder, first, third])).toEqual([0, 1, 2]);
  });

  it("is kept by the user's own transaction, also when the function throws", async () => {
    await app.dataSource.transaction(async () => {
      await failureOf(locks.withLock('k', () => Promise.reject(new Error())));
      expect([await isHeld(), locks.owns('k')]).toEqual([true, true]);
    });
  });

  it('is not kept by a transaction that has sent nothing', async () => {
    await transactions.run(async () => {
      await locks.withLock('k', () => {});
      expect(await isHeld()).toBe(false);
    });
  });

  it('does not wait for itself later on, in a savepoint, or in a concurrent branch', async () => {
    await transactions.run(async () => {
      await Promise.all(['a', 'b', 'c'].map((text) => locks.withLock('k', () => write(text))));
      await transactions.run(() => locks.withLock('k', () => write('d')));
      expect(await locks.tryWithLock('k', () => 1)).toEqual({ acquired: true, value: 1 });
      expect(await transactions.outside(() => locks.tryAcquire('k'))).toBeNull();
    });

    expect(await app.notes()).toEqual(['a', 'b', 'c', 'd']);
  });

  it('keeps the turn of a branch inside a holder until its transaction has committed', async () => {
    const count = () =>
      transactions.run((manager) =>
        locks.withLock('k', async () => write(String(await manager.count(Note)))),
      );
    await locks.withLock('k', () => Promise.all([count(), count(), count()]));

    expect(await app.notes()).toEqual(['0', '1', '2']);
  });

  it('is free as soon as the transaction of a query runner has committed', async () => {
    const runner = app.dataSource.createQueryRunner();
    await runner.startTransaction();
    await locks.withLock('k', () => {}, { manager: runner.manager });
    expect(await locks.tryAcquire('k')).toBeNull();
    await runner.commitTransaction();

    expect(await locks.tryWithLock('k', () => 1)).toEqual({ acquired: true, value: 1 });
    await runner.release();
  });

  it('is free for callbacks after the commit', async () => {
    let result: unknown;
    await transactions.run(async () => {
      transactions.afterCommit(async () => (result = await locks.tryWithLock('k', () => 1)));
      await locks.withLock('k', () => write('a'));
    });

    expect(result).toEqual({ acquired: true, value: 1 });
  });

  it('keeps the transaction from committing when it is lost after the function', async () => {
    const outcome = transactions.run(async () => {
      const signal = await locks.withLock('k', ({ signal }) => write('a').then(() => signal));
      await terminateLockConnections(app.database);
      await aborted(signal);
    });

    await expect(outcome).rejects.toThrow(LockLostError);
    expect(await app.notes()).toEqual([]);
  });

  it('keeps the transaction from committing when its loss is caught', async () => {
    const outcome = app.dataSource.transaction(async (manager) => {
      await manager.insert(Note, { text: 'a' });
      await failureOf(locks.withLock('k', () => new Promise(() => {}), { ttl: 10 }));
    });

    await expect(outcome).rejects.toThrow();
    expect(await app.notes()).toEqual([]);
  });
});

describe('both kinds of lock on one key in one call chain', () => {
  it('lets a session holder lock a transaction, which then keeps the key', async () => {
    const runner = app.dataSource.createQueryRunner();
    await runner.startTransaction();
    await locks.withLock('k', () => locks.lockTransaction('k', { manager: runner.manager }));

    expect(await locks.tryAcquire('k')).toBeNull();
    await runner.commitTransaction();
    await runner.release();
    expect(await locks.tryWithLock('k', () => 1)).toEqual({ acquired: true, value: 1 });
  });

  it('lets a transaction that has the key take a session lock, which ends with it', async () => {
    const handle = await transactions.run(async () => {
      await locks.lockTransaction('k');
      await locks.withLock('k', () => write('a'));
      return locks.acquire('k');
    });

    expect(await app.notes()).toEqual(['a']);
    expect([handle.held, handle.signal.reason.reason]).toEqual([false, 'transaction']);
  });

  it('takes a real session lock when a savepoint has undone the transaction lock', async () => {
    await transactions.run(async () => {
      const undone = () => locks.lockTransaction('k').then(() => Promise.reject(new Error()));
      await failureOf(transactions.run(undone));

      expect([await isHeld(), await locks.withLock('k', isHeld)]).toEqual([false, true]);
    });
  });
});
