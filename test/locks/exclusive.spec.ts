import { Processor, WorkerHost } from '@nestjs/bullmq';
import type { Job } from 'bullmq';
import {
  Acidic,
  AdvisoryLockService,
  Contract,
  Exclusive,
  type ExclusiveOptions,
  JobContractsEvents,
  TimeoutContract,
  WorkflowService,
} from '../../src/index.js';
import { type Backend, describeEachBackend, eventually, gate, Note } from '../support/index.js';
import { advisoryLocks, hold, startLocks, terminateLockConnections } from './support.js';

async function start(
  backend: Backend,
  options: Partial<ExclusiveOptions>,
  handler: (job: Job) => unknown,
  { concurrency = 2, decorators = [] as ClassDecorator[] } = {},
) {
  @Processor('payouts', { concurrency })
  @Exclusive({ key: (job) => job.data.key, delay: 20, ...options })
  class PayoutProcessor extends WorkerHost {
    async process(job: Job) {
      return handler(job);
    }
  }
  decorators.forEach((decorate) => decorate(PayoutProcessor));
  const started = await startLocks({ backend, queues: ['payouts'], providers: [PayoutProcessor] });
  let refusals = 0;
  started.app
    .get(JobContractsEvents)
    .on('lock', ({ type }) => type === 'not-acquired' && refusals++);
  return {
    ...started,
    add: (name: string, key: unknown = 'k', attempts = 1) =>
      started.app.queue('payouts').add(name, { key }, { attempts }),
    refused: (times: number) => eventually(() => refusals >= times),
  };
}

describeEachBackend('@Exclusive', (backend) => {
  it.each<Partial<ExclusiveOptions>>([{}, { whenBusy: 'wait', wait: 20 }])(
    'runs two jobs with one attempt each in turn, however often the second is put off (%j)',
    async (options) => {
      const first = gate();
      const log: string[] = [];
      const { app, add, refused } = await start(backend, options, async ({ name }) => {
        log.push(`${name} starts`);
        if (name === 'a') await first.wait();
        log.push(`${name} ends`);
      });
      const a = await add('a');
      await first.reached();
      const b = await add('b');
      await refused(4);

      // The second slot is free for another key.
      expect(await app.settled(await add('c', 'other'))).toMatchObject({ state: 'completed' });
      first.open();
      for (const job of [a, b]) {
        expect(await app.settled(job)).toMatchObject({ state: 'completed', attemptsMade: 1 });
      }
      expect(log).toEqual(['a starts', 'c starts', 'c ends', 'a ends', 'b starts', 'b ends']);
    },
  );

  it("completes a job without its work with 'skip', but not one that has run before", async () => {
    const ran: string[] = [];
    const { app, locks, add, refused } = await start(backend, { whenBusy: 'skip' }, (job) => {
      ran.push(job.name);
      if (job.attemptsMade === 0) throw new Error('once');
    });
    const retried = await app.settled(await add('retried'));
    const holder = await hold(locks, 'k');

    expect(await app.settled(await add('skipped'))).toMatchObject({ state: 'completed' });
    await retried.retry();
    await refused(3);
    await holder.release();
    await eventually(() => expect(ran).toEqual(['retried', 'retried']));
  });

  it('leaves no lock after 1,000 jobs, some of which throw', async () => {
    const inside = new Set<string>();
    let overlaps = 0;
    const { app, locks } = await start(
      backend,
      { whenBusy: 'wait' },
      async ({ data: { key, n } }) => {
        if (inside.has(key)) overlaps++;
        inside.add(key);
        await locks.withLock(n % 7, () => {
          inside.delete(key);
          if (n % 10 === 0) throw new Error('planned');
        });
      },
      { concurrency: 20 },
    );
    const queue = app.queue('payouts');
    await queue.addBulk(
      [...Array(1000).keys()].map((n) => ({ name: 'pay', data: { key: `k${n % 13}`, n } })),
    );

    await eventually(
      async () =>
        expect(await queue.getJobCounts('completed', 'failed')).toEqual({
          completed: 900,
          failed: 100,
        }),
      { interval: 200 },
    );
    expect([overlaps, await advisoryLocks(app.database)]).toEqual([0, []]);
  });
});

describe('@Exclusive', () => {
  const backend: Backend = 'postgres';

  it("is re-entrant for the handler, and lasts until an @Acidic job's commit", async () => {
    const { app, locks, add } = await start(
      backend,
      { key: async () => 'k', whenBusy: 'wait' },
      async () => {
        const { manager } = app.dataSource;
        await app.get(WorkflowService).step('lock', () => locks.lockTransaction('k', { wait: 0 }));
        const count = await locks.withLock('k', () => manager.count(Note), { wait: 0 });
        await manager.insert(Note, { text: `${count} ${locks.owns('k')}` });
      },
      { concurrency: 4, decorators: [Acidic()] },
    );
    for (const job of await Promise.all(['a', 'b', 'c', 'd'].map((name) => add(name)))) {
      await app.settled(job);
    }

    expect(await app.notes()).toEqual(['0 true', '1 true', '2 true', '3 true']);
  });

  it('fails the attempt and refuses its writes when the lock is lost', async () => {
    const inside = gate();
    let lateWrite!: Promise<unknown>;
    const { app, add } = await start(backend, {}, () => {
      return (lateWrite = inside
        .wait()
        .then(() => app.dataSource.manager.insert(Note, { text: 'late' })));
    });
    const job = await add('a');
    await inside.reached();
    await terminateLockConnections(app.database);

    expect((await app.settled(job)).failedReason).toContain('The lock "k" was lost');
    inside.open();
    await expect(lateWrite).rejects.toThrow('was lost');
  });

  it('gives an @Acidic job its attempt back when the lock connection is lost', async () => {
    const inside = gate();
    const { app, add } = await start(backend, {}, () => inside.wait(), { decorators: [Acidic()] });
    const job = await add('a');
    await inside.reached();
    await terminateLockConnections(app.database);
    await inside.reached(2);
    inside.open();

    expect(await app.settled(job)).toMatchObject({ state: 'completed' });
  });

  it("frees the job's lock and the handler's when the job times out", async () => {
    const { app, add } = await start(
      backend,
      {},
      async () => {
        await app.get(AdvisoryLockService).acquire('handle');
        await app.get(AdvisoryLockService).withLock('nested', () => new Promise(() => {}));
      },
      { decorators: [Contract(new TimeoutContract({ max: 200 }))] },
    );

    expect(await app.settled(await add('a'))).toMatchObject({ state: 'failed' });
    await eventually(async () => expect(await advisoryLocks(app.database)).toEqual([]));
  });

  it("frees the job's lock and the handler's while a workflow sleeps", async () => {
    const { app, locks, add } = await start(
      backend,
      {},
      async () => {
        await locks.acquire('handle');
        await locks.withLock('nested', () => app.get(WorkflowService).sleep('rest', '1h'));
      },
      { decorators: [Acidic()] },
    );
    const job = await add('a');

    await eventually(() => job.isDelayed());
    await eventually(async () => expect(await advisoryLocks(app.database)).toEqual([]));
  });

  it('fails a job without a usable key at once, naming the processor', async () => {
    const { app, add } = await start(backend, {}, () => {});

    expect(await app.settled(await add('a', null, 3))).toMatchObject({
      attemptsMade: 1,
      failedReason: expect.stringContaining('@Exclusive on PayoutProcessor gave no usable key'),
    });
  });

  it.each<[any, string]>([
    [undefined, '@Exclusive must be an object'],
    [{ key: 'k' }, 'The option key of @Exclusive must be a function'],
    [{ key: () => 1, whenBusy: 'drop' }, 'one of "delay", "wait", "skip"'],
    [{ key: () => 1, wait: '1s' }, "does nothing without whenBusy: 'wait'"],
  ])('refuses the options %j', (options, message) => {
    expect(() => Exclusive(options)).toThrow(message);
  });
});
