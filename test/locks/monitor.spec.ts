import { Processor, WorkerHost } from '@nestjs/bullmq';
import { Acidic, LockMonitorService, type LockNotice, WorkflowService } from '../../src/index.js';
import { Account, eventually, gate, startApp } from '../support/index.js';
import { failureOf, hold, someoneWaitsInPostgres, STRING_KEY, startLocks } from './support.js';

const atOnce = { locks: { minDuration: 0 }, blocking: { minDuration: 0 } };

describe('a snapshot', () => {
  it('shows a blocking update with the queue, job and step that cause it', async () => {
    const inStep = gate();
    @Processor('payouts')
    @Acidic()
    class PayoutProcessor extends WorkerHost {
      async process() {
        await app.get(WorkflowService).step('debit', async ({ manager }) => {
          await manager.update(Account, 'a', { balance: 1 });
          await inStep.wait();
        });
      }
    }
    const notices: LockNotice[] = [];
    const app = await startApp({
      queues: ['payouts'],
      providers: [PayoutProcessor],
      options: {
        lockMonitor: { interval: 50, locks: false, notifier: (notice) => notices.push(notice) },
      },
    });
    await app.sql(`INSERT INTO accounts VALUES ('a', 0)`);
    const { id } = await app.queue('payouts').add('pay', {});
    await inStep.reached();
    const update = app.sql(`UPDATE accounts SET balance = 2 WHERE id = 'a'`);
    await eventually(() => notices.length > 0);

    const job = { queue: 'payouts', jobId: id, step: 'debit' };
    const { blocking } = await app.get(LockMonitorService).snapshot();
    expect(blocking).toMatchObject([
      {
        relation: 'accounts',
        blocked: {
          application: 'test',
          statement: `UPDATE accounts SET balance = 2 WHERE id = 'a'`,
        },
        blocking: { job, statement: expect.stringContaining('UPDATE "accounts"') },
      },
    ]);
    expect(blocking[0]!.blocked.durationMs).toBeGreaterThanOrEqual(100);
    expect(notices[0]!.text).toContain(`(queue "payouts", job "${id}", step "debit")`);
    expect(notices.map(({ kind }) => kind)).not.toContain('locks');
    inStep.open();
    await update;
  });

  it('shows long-held locks with the monitor off and the pool used up', async () => {
    const app = await startApp({ poolSize: 1 });
    const runner = app.dataSource.createQueryRunner();
    await runner.startTransaction();
    const [{ pid }] = await runner.query(
      'SELECT pg_backend_pid() AS pid FROM accounts UNION SELECT pg_backend_pid()',
    );

    const { locks } = await eventually(async () => {
      const snapshot = await app.get(LockMonitorService).snapshot();
      expect(snapshot.locks).not.toEqual([]);
      return snapshot;
    });
    await runner.rollbackTransaction();
    await runner.release();

    expect(locks).toEqual([
      {
        pid,
        relation: 'accounts',
        mode: 'AccessShareLock',
        type: 'relation',
        granted: true,
        query: expect.stringContaining('FROM accounts'),
        ageMs: expect.any(Number),
        application: 'app',
      },
    ]);
    expect(locks[0]!.ageMs).toBeGreaterThanOrEqual(200);
  });

  it('names advisory locks by their readable key where it is known', async () => {
    const { app, locks, transactions } = await startLocks({ options: { lockMonitor: atOnce } });
    const psql = await app.database.connect();
    await psql.query('SELECT pg_advisory_lock(-5, 6)');
    const holder = await hold(locks, 'payout:7');
    const waiter = failureOf(transactions.run(() => locks.lockTransaction('payout:7')));
    await someoneWaitsInPostgres(app.database);

    const monitor = app.get(LockMonitorService);
    const snapshot = await monitor.snapshot();
    const expected = [
      '(-5, 6) true test',
      'payout:7 false app',
      'payout:7 true job-contracts:locks',
    ];
    for (const rows of [snapshot.locks.filter(({ key }) => key), await monitor.advisoryLocks()]) {
      expect(rows.map((row) => `${row.key} ${row.granted} ${row.application}`).sort()).toEqual(
        expected,
      );
    }
    expect(snapshot.blocking).toMatchObject([
      { key: 'payout:7', blocking: { application: 'job-contracts:locks', statement: '' } },
    ]);
    await Promise.all([holder.release(), waiter]);
  });

  it('applies the least duration and the filter of each kind', async () => {
    const lockMonitor = {
      locks: {
        minDuration: 0,
        filter: ({ granted, type }: any) => !granted && type === 'advisory',
      },
      blocking: { minDuration: '1h' },
    };
    const { app, locks } = await startLocks({ options: { lockMonitor } });
    const holder = await hold(locks, 'k');
    const waiter = app.sql(`SELECT pg_advisory_xact_lock(${STRING_KEY})`, ['k']);
    await someoneWaitsInPostgres(app.database);

    expect(await app.get(LockMonitorService).snapshot()).toMatchObject({
      locks: [{ key: 'k', granted: false }],
      blocking: [],
    });
    await Promise.all([holder.release(), waiter]);
  });
});
