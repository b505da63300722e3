import { Processor } from '@nestjs/bullmq';
import { DelayedError, type Job, WaitingChildrenError, WaitingError, Worker } from 'bullmq';
import { Contract, type JobFailure, OnRetriesExhausted, RetryOn } from '../../src/index.js';
import { UseInterceptors } from '@nestjs/common';
import { catchError, retry, throwError } from 'rxjs';
import { contract } from '../contracts/support.js';
import { add, run, Scripted, scripted, startScripted } from '../pipeline/scripted.js';
import {
  describeEachBackend,
  eventually,
  onCleanup,
  queueOptions,
  type TestApp,
} from '../support/index.js';
import { fail, ignore, logged } from '../transactions/support.js';

let exhausted: JobFailure[] = [];

@Processor('jobs', {
  stalledInterval: 200,
  maxStalledCount: 0,
  lockDuration: 600_000,
  settings: { backoffStrategy: () => -1 },
})
class GivingUp extends Scripted {
  @OnRetriesExhausted()
  broken() {
    fail('broken handler');
  }

  @OnRetriesExhausted()
  bury(failure: JobFailure) {
    exhausted.push(failure);
  }
}

describeEachBackend('a failed job', (backend) => {
  let app: TestApp;
  beforeAll(async () => {
    const meddling = UseInterceptors({
      intercept: (_, next) =>
        next.handle().pipe(
          retry(1),
          catchError(() => throwError(() => new Error('mapped'))),
        ),
    });
    const failsOnError = contract('NoError', { halt: true }, ({ error }) => ({
      satisfied: !error,
    }));
    app = await startScripted(
      { control: [meddling, RetryOn(Error, { wait: 0 }), Contract(failsOnError)], plain: [] },
      {
        backend,
        queues: ['jobs', 'idle'],
        providers: [GivingUp],
        worker: { limiter: { max: 1000, duration: 10 } },
      },
    );
  });
  beforeEach(() => void (exhausted = []));

  it('reaches onError at each attempt and @OnRetriesExhausted at the last', async () => {
    const job = await run(app, 'jobs', () => fail('mine'), { attempts: 3 });

    expect(job.failedReason).toBe('mine');
    expect(job.failures.map(({ outcome }) => outcome)).toEqual(['retrying', 'retrying', 'failed']);
    expect(exhausted).toMatchObject([{ job: { id: job.job.id }, error: { message: 'mine' } }]);
    expect(logged(app, 'error')).toContain(
      'GivingUp.broken threw on a failed job: Error: broken handler',
    );
  });

  it('is given up when its backoff strategy says so', async () => {
    await run(app, 'jobs', () => fail(), { attempts: 3, backoff: { type: 'custom' } });

    await eventually(() => expect(exhausted).toHaveLength(1));
  });

  it('is given up when it has stalled too often', async () => {
    const { worker } = app.get(GivingUp);
    await worker.pause();
    const options = { ...queueOptions(backend, app.database), lockDuration: 100 };
    const careless = new Worker('jobs', null, { ...options, skipLockRenewal: true });
    onCleanup(() => careless.close(true));
    const job = await add(app, 'jobs');
    const taken = await eventually(async () => (await careless.getNextJob('lost')) ?? false);
    expect((taken as Job).id).toBe(job.job.id);
    await worker.resume();

    await eventually(() => expect(exhausted).toHaveLength(1));
    expect(exhausted[0]?.error.message).toContain('stalled');
    expect([job.runs, job.failures.length]).toEqual([[], 1]);
  });

  it.each([
    [new Error('a\0b \ud800'), 'a\ufffdb \ufffd'],
    ['text\0', 'text\ufffd'],
    [undefined, 'undefined'],
    [null, 'null'],
    [{ code: 7 }, '{ code: 7 }'],
  ])('fails properly whatever is thrown (%#)', async (thrown, failedReason) => {
    const job = await run(app, 'plain', () => Promise.reject(thrown));

    expect(job).toMatchObject({ state: 'failed', failedReason });
    expect(job.failures[0]?.error).toBeInstanceOf(Error);
  });

  const steering: Record<string, (job: Job, token: string) => Promise<Error>> = {
    DelayedError: (job, token) =>
      job.moveToDelayed(Date.now(), token).then(() => new DelayedError()),
    WaitingError: (job, token) => job.moveToWait(token).then(() => new WaitingError()),
    'rate limiting': async () => (
      await app.queue('control').rateLimit(10),
      Worker.RateLimitError()
    ),
    WaitingChildrenError: async (job, token) => {
      const parent = { id: job.id as string, queue: job.queueQualifiedName };
      await app.queue('plain').pause();
      await app.queue('plain').add('child', scripted(ignore).data, { parent });
      await job.moveToWaitingChildren(token);
      await app.queue('plain').resume();
      return new WaitingChildrenError();
    },
  };

  it.each(Object.entries(steering))('is not one that steers BullMQ with %s', async (_, steer) => {
    let calls = 0;
    const job = await run(app, 'control', async (job, _, token) => {
      if (++calls === 1) throw await steer(job, token);
      return 'second';
    });

    expect(job).toMatchObject({ returnvalue: 'second', breaches: [], failures: [] });
    expect([calls, job.job.attemptsStarted]).toEqual([2, 2]);
  });
});
