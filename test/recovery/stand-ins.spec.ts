import { jest } from '@jest/globals';
import type { Job } from 'bullmq';
import {
  AdvisoryLockService,
  Contract,
  Exclusive,
  QueueLatencyContract,
  RetryOn,
} from '../../src/index.js';
import { describeWith, eventually, gate } from '../support/index.js';
import { startOnOwnRedis } from './support.js';

const HOUR = 3_600_000;

type Flows = Awaited<ReturnType<typeof startOnOwnRedis>>;

/** Wipes Redis while the queue's one sleeping job sleeps, and resolves to the job that is back. */
async function wipeWhileAsleep(f: Flows): Promise<Job> {
  await sleeper(f);
  await f.redis.wipe();
  return sleeper(f);
}

/** A parent is delayed too, for a second, while its child is on its way. */
const sleeper = (f: Flows) =>
  eventually(
    async () => (await f.flows.getDelayed()).find((job) => job?.delay > HOUR / 2) ?? false,
  ) as Promise<Job>;

describeWith('redis-server', 'after a wipe', () => {
  describe.each(['a run', 'an awaited run'])('%s', (kind) => {
    async function begin(f: Flows, handler: Parameters<Flows['define']>[0]) {
      const name = f.define(handler);
      if (kind === 'a run') await f.flows.add(name, {});
      else await f.add(() => f.workflow.awaitJobs('child', [{ queue: 'flows', name, data: {} }]));
      return { name };
    }

    it('has the data that its steps committed', async () => {
      const f = await startOnOwnRedis();
      await begin(f, async (job) => {
        for (const step of ['first', 'last'])
          await f.workflow.step(step, () => f.note(step).then(() => job.updateData({ step })));
        await f.workflow.sleep('nap', HOUR);
      });

      expect((await wipeWhileAsleep(f)).data).toEqual({ step: 'last' });
    });

    it('is not late to QueueLatencyContract', async () => {
      let isStrict = false;
      const contract = new QueueLatencyContract({ max: 1, halt: true });
      const check = contract.check.bind(contract);
      jest
        .spyOn(QueueLatencyContract.prototype, 'check')
        .mockImplementation((execution) => (isStrict ? check(execution) : { satisfied: true }));
      const f = await startOnOwnRedis({ decorators: [Contract(contract)] });
      let starts = 0;
      const later = { queue: 'plain', name: 'later', data: {}, opts: { delay: HOUR } };
      const run = await begin(f, () => (starts++, f.workflow.awaitJobs('later', [later])));
      await f.reaches(run, 'waiting');
      isStrict = true;

      await f.redis.wipe();

      await eventually(() => starts >= 2);
    });
  });

  afterEach(() => jest.restoreAllMocks());

  it('an awaited run has the data that its steps committed, also if its job is put off first', async () => {
    const f = await startOnOwnRedis({ decorators: [Exclusive({ key: (job: Job) => job.name })] });
    const name = f.define(async (job) => {
      await f.workflow.step('a', () => f.note('a').then(() => job.updateData({ step: 'a' })));
      await f.workflow.sleep('nap', HOUR);
    });
    await f.add(() => f.workflow.awaitJobs('child', [{ queue: 'flows', name, data: {} }]));
    await sleeper(f);

    await f.app.get(AdvisoryLockService).withLock(name, async () => {
      await f.redis.wipe();
      await eventually(async () => (await f.flows.getDelayed()).some((job) => job?.name === name));
    });

    expect((await sleeper(f)).data).toEqual({ step: 'a' });
  });

  it('a run is back whose duplicates had been removed', async () => {
    const f = await startOnOwnRedis({ acidic: { uniqueBy: 'jobData' } });
    const job = await f.add(() => f.workflow.sleep('nap', HOUR), { attempts: 7 });
    await f.reaches(job, 'waiting');
    const duplicates: Job[] = [];
    for (const _ of [1, 2]) {
      const duplicate = await f.flows.add(job.name, {});
      duplicates.push(duplicate);
      await eventually(async () =>
        expect(await f.runOf(job)).toMatchObject({ job_id: duplicate.id, state: 'waiting' }),
      );
    }
    await eventually(async () => (await f.flows.getDelayedCount()) === 3);
    for (const duplicate of duplicates) await duplicate.remove();
    await f.settle();

    expect((await wipeWhileAsleep(f)).opts.attempts).toBe(7);
  });

  it.each(['added', 'staged'])('a job that was %s and has moved is back once', async (how) => {
    const f = await startOnOwnRedis({
      decorators: [RetryOn(Error, { attempts: 3, wait: '1h', queue: 'plain' })],
    });
    let starts = 0;
    const name = f.define(() => (starts++, Promise.reject(new Error('no'))));
    await (how === 'added' ? f.flows.add(name, {}) : f.outbox.add('flows', name, {}));
    await eventually(async () => (await f.kept()).some((id) => id.startsWith('m')));

    await f.redis.wipe();
    await f.settle();

    expect([starts, f.recoveries.map(({ queue }) => queue)]).toEqual([1, ['plain']]);
    expect([await f.flows.getDelayedCount(), await f.plain.getDelayedCount()]).toEqual([0, 1]);
  });

  it('a run that was under way leaves alone the data of the job that got its id', async () => {
    const f = await startOnOwnRedis();
    const inStep = gate();
    const old = await f.add(async (job) => {
      await f.workflow.step('a', async () => {
        await f.note('a').then(() => inStep.wait());
        await job.updateData({ of: 'old' });
      });
      await f.note(job.data.of);
    });
    await inStep.reached();
    await f.redis.wipe();
    const stranger = await f.flows.add('stranger', { of: 'new' }, { delay: HOUR });

    inStep.open();

    await f.reaches(old, 'completed');
    expect([stranger.id, await f.app.notes()]).toEqual([old.id, ['a', 'old']]);
    expect((await f.flows.getJob(stranger.id!))?.data).toEqual({ of: 'new' });
  });

  it('a queue that is paused again gets a warning', async () => {
    const f = await startOnOwnRedis();
    await f.plain.pause();
    await f.settle();

    await f.redis.wipe();

    await eventually(() =>
      expect(f.warnings()).toEqual([expect.stringMatching(/"plain".*paused again.*resume/)]),
    );
  });
});
