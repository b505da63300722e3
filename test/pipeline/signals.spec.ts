import { setTimeout as sleep } from 'node:timers/promises';
import { Processor } from '@nestjs/bullmq';
import { Scope } from '@nestjs/common';
import { DiscoveryService } from '@nestjs/core';
import { DelayedError, type Worker } from 'bullmq';
import {
  Acidic,
  Contract,
  Exclusive,
  JobTimeoutError,
  LockLostError,
  TimeoutContract,
} from '../../src/index.js';
import { describeEachBackend, eventually, gate, type TestApp } from '../support/index.js';
import { ignore, toolsOf } from '../transactions/support.js';
import { aborted, add, forever, Scripted, startScripted } from './scripted.js';

@Processor('singleton', { lockRenewTime: 200 })
@Exclusive({ key: (job) => `${job.queueName} ${job.id}` })
@Contract(new TimeoutContract({ max: 20, jobNames: ['limited'], queues: ['*'] }))
class Singleton extends Scripted {}

@Processor({ name: 'scoped', scope: Scope.REQUEST })
class Scoped extends Singleton {}

describeEachBackend('the signal of a job', (backend) => {
  let app: TestApp;
  beforeAll(async () => {
    const queues = ['singleton', 'scoped'];
    app = await startScripted({}, { backend, queues, providers: [Singleton, Scoped] });
  });

  describe.each([
    ['singleton', Singleton],
    ['scoped', Scoped],
  ])('in a %s processor', (queue, type) => {
    const worker = (): Worker =>
      app
        .get(DiscoveryService)
        .getProviders()
        .find(({ metatype }) => metatype === type)?.instance.worker;

    async function start(name = 'job') {
      let reason: Promise<unknown> | undefined;
      const { job, runs } = await add(app, queue, (_, signal) => (reason ??= aborted(signal)), {
        name,
      });
      await eventually(() => runs.length > 0);
      return { id: job.id as string, reason };
    }

    it('aborts at a timeout', async () => {
      expect(await (await start('limited')).reason).toBeInstanceOf(JobTimeoutError);
    });

    it("aborts at BullMQ's cancellation", async () => {
      const { id, reason } = await start();

      worker().cancelJob(id, 'enough');

      expect(await reason).toBe('enough');
    });

    it("aborts when BullMQ's lock is lost", async () => {
      worker().on('error', ignore);
      let reason: unknown;

      await add(app, queue, async (job, signal, token) => {
        // Gives up the lock and goes on, so that its next renewal fails.
        await job.moveToDelayed(Date.now() + 3_600_000, token);
        reason = await aborted(signal);
        throw new DelayedError();
      });

      await eventually(() => expect(reason).toContain('lost its lock'));
    });

    it('aborts when its advisory lock is lost', async () => {
      const { reason } = await start();

      await app.sql(
        `SELECT pg_terminate_backend(pid, 20000) FROM pg_locks JOIN pg_stat_activity USING (pid)
         WHERE locktype = 'advisory' AND datname = current_database() AND application_name <> 'bullmq'`,
      );

      expect(await reason).toBeInstanceOf(LockLostError);
    });
  });
});

describeEachBackend('closing the application', (backend) => {
  it('lets a running job finish, with the database still open', async () => {
    const app = await startScripted({ jobs: [] }, { backend });
    const { write } = toolsOf(app);
    const running = gate();
    await add(app, 'jobs', () => running.wait().then(() => write('finished')));
    await running.reached();

    const closed = app.close();
    running.open();
    await closed;

    expect(await app.notes()).toEqual(['finished']);
  });

  it('puts jobs that outlast shutdownTimeout back, with no attempt used', async () => {
    const processors = () => ({ acidic: [Acidic()], plain: [] });
    const app = await startScripted(processors(), { backend, options: { shutdownTimeout: 20 } });
    const { write } = toolsOf(app);
    let started = 0;
    const jobs = [
      await add(app, 'acidic', ({ attemptsStarted }) =>
        attemptsStarted > 1 ? 'again' : write('undone').then(() => (started++, forever())),
      ),
      await add(app, 'plain', ({ attemptsStarted }, signal) =>
        attemptsStarted > 1 ? 'again' : (started++, sleep(60_000, 0, { signal })),
      ),
    ];
    await eventually(() => started === 2);

    await app.close();
    const next = await startScripted(processors(), { backend, database: app.database });

    for (const { job, failures } of jobs) {
      expect([(await next.settled(job)).returnvalue, failures]).toEqual(['again', []]);
    }
    expect(await next.notes()).toEqual([]);
  });
});
