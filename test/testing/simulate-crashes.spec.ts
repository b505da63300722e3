import { InjectQueue, OnWorkerEvent, Processor } from '@nestjs/bullmq';
import { UseInterceptors } from '@nestjs/common';
import type { Job, Queue } from 'bullmq';
import {
  Acidic,
  Contract,
  Exclusive,
  OnContractBreach,
  QueueNameContract,
  TimeoutContract,
} from 'nestjs-job-contracts';
import { CrashSimulationError } from 'nestjs-job-contracts/testing';
import { finalize } from 'rxjs';
import { DataSource } from 'typeorm';
import { Base, ORDER_APP, ORDER_NOTES, OrderProcessor } from './processors.js';
import { startKit } from './support.js';

const failureOf = (simulation: Promise<unknown>) =>
  simulation.then(
    () => Promise.reject(new Error('The simulation found nothing.')),
    (error: CrashSimulationError) => error,
  );

describe('simulateCrashes', () => {
  it('crashes a sound workflow around every commit, and in the jobs that it awaits', async () => {
    const { tester, reset, notes, payments, logs } = await startKit(ORDER_APP);
    const verified: unknown[] = [];
    await tester.performNow(OrderProcessor, { orderId: 'o1' });

    const { points } = await tester.simulateCrashes(
      OrderProcessor,
      { orderId: 'o1' },
      {
        reset,
        verify: async (job, point) => {
          verified.push(point);
          expect(job).toMatchObject({ result: { check: 'checked' }, attempts: 1 });
          expect(job.stagedJobs).toHaveLength(1);
          expect(await notes()).toEqual(ORDER_NOTES);
          expect(payments.charges).toHaveLength(1);
        },
      },
    );

    const around = (subject: string) => [
      `before ${subject}`,
      `after the work of ${subject}, before its commit`,
      `after the commit of ${subject}`,
    ];
    const ending = [
      ...around('the handler').slice(1),
      'after the job has ended, before the queue hears of it',
    ];
    expect(points.map(({ description }) => description)).toEqual([
      ...around('step "create"'),
      ...around('step "charge"'),
      ...around('the list of forEach "pack"'),
      ...around('item 0 of forEach "pack"'),
      ...around('item 1 of forEach "pack"'),
      ...around('the staging of awaitJobs "check"'),
      ...ending.map((point) => `${point}, in awaited job 0 ("fraud" on "checks")`),
      ...around('the results of awaitJobs "check"'),
      ...around('sleep "cool-off"'),
      ...ending,
    ]);
    expect(verified).toEqual([undefined, ...points]);
    expect(logs.filter(({ level }) => level !== 'log')).toEqual([]);
  });

  it('catches a step that charges without its idempotency key', async () => {
    @Processor('main')
    class Careless extends Base {
      @Acidic()
      async process() {
        await this.workflow.step('create', () => this.write('ride'));
        await this.workflow.step('charge', () => this.payments.charge(5), { transaction: false });
      }
    }
    const { tester, reset, payments } = await startKit({ providers: [Careless] });
    const verify = () => expect(payments.charges).toHaveLength(1);

    const error = await failureOf(tester.simulateCrashes(Careless, {}, { reset, verify }));

    expect(error).toBeInstanceOf(CrashSimulationError);
    expect(error.message).toContain(
      'Careless does not survive a crash after the work of step "charge", before its commit',
    );
    expect(error.point).toMatchObject({ moment: 'before-commit', step: 'charge' });
    expect(payments.charges).toHaveLength(2);
  });

  it('catches a job that is added in afterCommit, which a crash loses', async () => {
    @Processor('main')
    class Hopeful extends Base {
      @InjectQueue('main') readonly queue!: Queue;

      @Acidic()
      async process() {
        await this.write('ride');
        this.transactions.afterCommit(() => this.queue.add('receipt', {}));
      }
    }
    const { tester, reset } = await startKit({ providers: [Hopeful] });

    const error = await failureOf(
      tester.simulateCrashes(
        Hopeful,
        {},
        { reset, verify: (job) => expect(job.addedJobs).toHaveLength(1) },
      ),
    );

    expect(error.point?.description).toBe('after the commit of the handler');
  });

  it('catches a processor that is not @Acidic', async () => {
    @Processor('main')
    class Bare extends Base {
      process() {
        return this.write('ride');
      }
    }
    const { tester, reset, notes } = await startKit({ providers: [Bare] });
    const verify = async () => expect(await notes()).toEqual(['ride']);

    const error = await failureOf(tester.simulateCrashes(Bare, {}, { reset, verify }));

    expect(error.point?.moment).toBe('before-ack');
  });

  it('catches a handler whose path depends on what it reads outside a step', async () => {
    @Processor('main')
    class Moody extends Base {
      @Acidic()
      async process() {
        if ((await this.notes.count()) === 0) await this.workflow.step('a', () => this.write('a'));
        await this.workflow.step('b', () => this.write('b'));
      }
    }
    const { tester, reset } = await startKit({ providers: [Moody] });

    const error = await failureOf(tester.simulateCrashes(Moody, {}, { reset, verify: () => {} }));

    expect(error.message).toMatch(/after the commit of step "a".*"failed".*WorkflowChangedError/);
  });

  it('runs nothing of the attempt that crashed, and leaves no trace of it', async () => {
    let heard: string[] = [];
    const hear = (what: string) => () => void heard.push(what);
    @Processor('main')
    @UseInterceptors({ intercept: (_, next) => next.handle().pipe(finalize(hear('interceptor'))) })
    @Contract(
      new QueueNameContract({ queueName: 'other', halt: false }),
      new TimeoutContract({ max: '1h' }),
    )
    @Exclusive({ key: () => 'one' })
    class Watchful extends Base {
      @Acidic()
      async process(_job: Job, _token?: string, signal?: AbortSignal) {
        signal?.addEventListener('abort', hear('abort'));
        try {
          await this.locks.withLock('inner', () =>
            this.workflow.step('write', async () => {
              this.transactions.afterCommit(hear('afterCommit'));
              this.transactions.afterRollback(hear('afterRollback'));
              await this.write('once');
            }),
          );
        } catch {
          heard.push('catch');
        } finally {
          await this.transactions.outside(() => this.write('finally'));
        }
      }

      @OnContractBreach() onBreach() {
        heard.push('breach');
      }

      @OnWorkerEvent('failed') onFailed() {
        heard.push('failed');
      }
    }
    const { tester, reset, notes, sql, module } = await startKit({
      providers: [Watchful],
      options: { onError: hear('onError') },
    });
    module.get(DataSource).subscribers.push({
      afterTransactionRollback: hear('subscriber'),
    });

    const { points } = await tester.simulateCrashes(Watchful, () => ({}), {
      reset: () => ((heard = []), reset()),
      only: ({ step }) => step === 'write',
      verify: async (_job, point) => {
        const callbacks = point?.moment === 'after-commit' ? [] : ['afterCommit'];
        expect(heard).toEqual([...callbacks, 'breach', 'interceptor']);
        expect(await notes()).toEqual(['once', 'finally']);
        expect(await sql('SELECT errors FROM job_contracts.runs')).toEqual([{ errors: [] }]);
      },
    });

    expect(points).toHaveLength(3);
    expect(
      await sql(
        `SELECT query FROM pg_stat_activity
         WHERE datname = current_database() AND state = 'idle in transaction'`,
      ),
    ).toEqual([]);
  });

  it('crashes around a caught failure, and accepts a job that is meant to fail', async () => {
    @Processor('main')
    class Compensating extends Base {
      @Acidic()
      async process() {
        await this.workflow
          .step('charge', () => Promise.reject(new Error('Declined.')))
          .catch(() => this.workflow.step('cancel', () => this.write('cancelled')));
        throw new Error('No ride.');
      }
    }
    const { tester, reset, notes } = await startKit({ providers: [Compensating] });
    const verify = async (job: { steps: unknown }) => {
      expect(await notes()).toEqual(['cancelled']);
      expect(job.steps).toMatchObject([{ error: { message: 'Declined.' } }, { name: 'cancel' }]);
    };

    const error = await failureOf(tester.simulateCrashes(Compensating, {}, { reset, verify }));
    const { points } = await tester.simulateCrashes(
      Compensating,
      {},
      { reset, verify, expectedState: 'failed' },
    );

    expect(error.message).toMatch(/goes wrong without any crash.*No ride\./);
    expect(points.map(({ description }) => description)).toContain(
      'after the commit of the failed step "charge"',
    );
  });

  it('fails if a crash never fires, or if none is left to try', async () => {
    let resets = 0;
    @Processor('main')
    class Shifting extends Base {
      @Acidic()
      async process() {
        await this.workflow.step(`step ${resets}`, () => {});
      }
    }
    const { tester } = await startKit({ providers: [Shifting] });
    const options = { reset: () => resets++, verify: () => {} };

    await expect(tester.simulateCrashes(Shifting, {}, options)).rejects.toThrow(
      'The crash before step "step 1" never fired',
    );
    await expect(
      tester.simulateCrashes(Shifting, {}, { ...options, only: () => false }),
    ).rejects.toThrow('leaves no crash point');
  });
});
