import { spawnWorker } from '../support/index.js';
import { advisoryLocks, nextTurn, startLocks } from './support.js';

const locker = new URL('./fixtures/locker.worker.ts', import.meta.url);

describe('locks across processes', () => {
  it('never let a guarded counter overlap', async () => {
    const { app } = await startLocks();
    await app.sql(`INSERT INTO accounts VALUES ('a', 0)`);
    const workers = await Promise.all([1, 2, 3].map(() => spawnWorker(locker, app)));
    for (const worker of workers) worker.send('task', 'count');

    for (const worker of workers) expect(await worker.next('done')).toBe('ok');
    expect(await app.sql('SELECT balance FROM accounts')).toEqual([{ balance: 300 }]);
    expect(await advisoryLocks(app.database)).toEqual([]);
    expect(await workers[0]!.close()).toEqual({ code: 0, signal: null });
  });

  it('are taken from a frozen process, which cannot write when it wakes', async () => {
    const { app, locks } = await startLocks();
    const worker = await spawnWorker(locker, app, { env: { SESSION_TIMEOUT: '2s' } });
    worker.send('task', 'hold');
    await worker.next('holding');
    worker.signal('SIGSTOP');

    await locks.withLock('k', () => worker.send('write'), { wait: '30s' });
    worker.signal('SIGCONT');

    expect(await worker.next('done')).toContain('LockLostError');
    expect(await app.notes()).toEqual([]);
  });
});

describe('a waiter in another application', () => {
  it.each([
    ['a queue of exclusive holders that never empties', false],
    ['shared holders that always overlap', true],
  ])('gets its turn behind %s', async (_name, shared) => {
    const busy = await startLocks();
    const { locks } = await startLocks({ database: busy.app.database });
    let isDone = false;
    const exclusiveLoop = async () => {
      while (!isDone) await busy.locks.withLock('k', nextTurn);
    };
    // Each holder stays until the next has joined, or is seen to be held back.
    const sharedLoop = async () => {
      let held = await busy.locks.acquire('k', { shared });
      while (!isDone) {
        const next = busy.locks.acquire('k', { shared });
        await busy.locks.isLocked('k');
        await busy.locks.isLocked('k');
        await held.release();
        held = await next;
      }
      await held.release();
    };
    await busy.locks.withLock('k', () => {});
    const loops = shared ? [sharedLoop()] : [exclusiveLoop(), exclusiveLoop(), exclusiveLoop()];

    try {
      for (let turn = 0; turn < 10; turn++) await locks.withLock('k', nextTurn);
    } finally {
      isDone = true;
      await Promise.all(loops);
    }
  });
});
