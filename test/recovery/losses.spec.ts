import type { EventEmitter } from 'node:events';
import type { Job } from 'bullmq';
import {
  createDatabase,
  describeWith,
  eventually,
  gate,
  startPgBouncer,
} from '../support/index.js';
import { afterTwoLooks, ownRedis, startOnOwnRedis, startWatched } from './support.js';

const HOUR = 3_600_000;

describeWith('redis-server', 'a Redis that', () => {
  async function start(options = {}) {
    const redis = await ownRedis();
    const f = await startWatched({ backend: 'redis', redisUrl: redis.url, ...options });
    for (const emitter of [f.worker, f.app.queue('flows'), f.app.queue('plain')])
      (emitter as EventEmitter).on('error', () => {});
    const dueOf = async (queue: string, id: string) =>
      Math.floor(
        Number(await redis.client.zscore(`${f.app.database.name}:${queue}:delayed`, id)) / 4096,
      );
    await eventually(
      async () =>
        (
          await f.app.sql('SELECT FROM job_contracts.chores WHERE note IS NOT NULL AND name ~ $1', [
            '^loss:',
          ])
        ).length >= 2 || 'options' in options,
    );
    return { ...f, redis, dueOf, settle: () => afterTwoLooks(f.app, redis.client) };
  }

  describe('is wiped', () => {
    it('gets its staged jobs back in order, with their options and due times', async () => {
      const f = await start({ concurrency: 1 });
      const plain = f.app.queue('plain');
      const name = f.define((job) => f.note(job.data.text));
      await plain.pause();
      const later = await f.outbox.add(
        'plain',
        name,
        { text: 'later' },
        { delay: HOUR, attempts: 4, priority: 3, jobId: 'later' },
      );
      const texts = ['a', 'b', 'c', 'd', 'e'];
      await f.outbox.addBulk(
        'plain',
        texts.map((text) => ({ name, data: { text } })),
      );
      await eventually(async () => (await f.kept()).length === 6);
      const due = await f.dueOf('plain', 'later');
      await f.settle();

      await f.redis.wipe();

      await eventually(async () => (await plain.getWaitingCount()) === 5);
      expect([later.staged, await plain.isPaused(), await f.app.notes()]).toEqual([true, true, []]);
      expect((await plain.getJob('later'))?.opts).toMatchObject({ attempts: 4, priority: 3 });
      expect(await f.dueOf('plain', 'later')).toBe(due);
      await plain.resume();
      await eventually(async () => expect(await f.app.notes()).toEqual(texts));
      await eventually(async () => expect(await f.kept()).toEqual(['later']));
      expect(f.recoveries.map(({ cause }) => cause)).toEqual(Array(6).fill('queue-lost'));
      expect(f.warnings().filter((text) => text.includes('Redis has lost'))).toHaveLength(1);
    });

    it('gets sleeping and retrying runs back without waking them, time after time', async () => {
      const f = await start();
      let starts = 0;
      const nap = () => (starts++, f.workflow.sleep('nap', HOUR));
      const numbered = await f.add(nap, { attempts: 3 });
      const staged = { name: f.define(nap) };
      await f.outbox.add('flows', staged.name, {}, { jobId: 'staged' });
      const retrying = await f.add(() => (starts++, Promise.reject(new Error('no'))), {
        attempts: 2,
        backoff: HOUR,
      });
      await Promise.all([
        f.reaches(numbered, 'waiting'),
        f.reaches(staged, 'waiting'),
        f.reaches(retrying, 'retrying'),
      ]);
      const flows = f.app.queue('flows');
      await eventually(async () => (await flows.getDelayedCount()) === 3);
      const due = await f.dueOf('flows', 'staged');

      for (const _ of [1, 2]) {
        await f.redis.wipe();
        await eventually(
          async () => (await f.kept()).length === 3 && (await flows.getDelayedCount()) === 3,
        );
      }

      await f.settle();
      expect([starts, await flows.getDelayedCount()]).toEqual([3, 3]);
      expect(Math.abs((await f.dueOf('flows', 'staged')) - due)).toBeLessThan(5000);
      const run = await f.detailsOf(numbered);
      expect(run).toMatchObject({ state: 'waiting', recoveries: [{ cause: 'queue-lost' }] });
      expect((await flows.getJob(run.jobId))?.opts.attempts).toBe(3);
      expect((await f.runs.findOrphans()).runs).toEqual([]);
    });

    it('lets a run that was under way commit once', async () => {
      const f = await start();
      const inStep = gate();
      const job = await f.add(async () => {
        await f.workflow.step('a', () => f.note('a').then(() => inStep.wait()));
        await f.workflow.sleep('nap', 10);
        await f.note('end');
      });
      await inStep.reached();

      await f.redis.wipe();
      await eventually(() => f.recoveries.length > 0);
      inStep.open();

      await f.reaches(job, 'completed');
      expect(await f.app.notes()).toEqual(['a', 'end']);
    });

    it.each([undefined, 'parent'])(
      'gets a parent (id %s) and its open children back, and repeats none that ended',
      async (jobId) => {
        const f = await start();
        const ran: string[] = [];
        const child = f.define(({ data }: Job) => {
          ran.push(data.id);
          if (data.id === 'bad') throw new Error('bad child');
          return data.id;
        });
        const sleeper = f.define(async () => {
          await f.workflow.step('a', () => f.note('sleeper'));
          await f.workflow.sleep('nap', 6000);
        });
        const parent = await f.add(
          async () => {
            const failed = await f.workflow
              .awaitJobs('parts', [
                {
                  queue: 'plain',
                  name: child,
                  data: { id: 'good' },
                  opts: { removeOnComplete: true },
                },
                { queue: 'plain', name: child, data: { id: 'bad' } },
                { queue: 'plain', name: child, data: { id: 'late' }, opts: { delay: 6000 } },
                { queue: 'flows', name: sleeper, data: {} },
              ])
              .catch((error) => error.failures.map(({ reason }: any) => reason));
            await f.note(String(failed));
          },
          { jobId },
        );
        await eventually(
          async () =>
            (await f.app.sql('SELECT FROM job_contracts.deliveries WHERE outcome IS NOT NULL'))
              .length === 2,
        );

        await f.redis.wipe();

        await f.reaches(parent, 'completed');
        expect([ran.sort(), await f.app.notes()]).toEqual([
          ['bad', 'good', 'late'],
          ['sleeper', 'bad child'],
        ]);
        await eventually(async () => expect(await f.kept()).toEqual([]));
      },
    );

    it('does not get back what had ended, or what someone had removed', async () => {
      const f = await start();
      const [plain, flows] = [f.app.queue('plain'), f.app.queue('flows')];
      const name = f.define((job) => f.note(job.id!).then(() => {}));
      await f.outbox.add('plain', name, {}, { jobId: 'ended', removeOnComplete: true });
      await f.outbox.add('plain', name, {}, { jobId: 'removed', delay: HOUR });
      await f.outbox.add('plain', name, {}, { jobId: 'drained', delay: HOUR });
      const asleep = await f.add(() => f.workflow.sleep('nap', HOUR));
      await eventually(
        async () => (await plain.getDelayedCount()) + (await flows.getDelayedCount()) === 3,
      );
      await eventually(async () => (await f.app.notes()).length === 1);
      await plain.remove('removed');
      await plain.drain(true);
      await flows.obliterate();
      await f.settle();

      await f.redis.wipe();
      await f.settle();

      expect([f.recoveries, await f.kept(), await f.app.notes()]).toEqual([[], [], ['ended']]);
      expect((await f.runs.findOrphans()).runs).toMatchObject([{ jobName: asleep.name }]);
    });

    it('loses its jobs with recovery: false', async () => {
      const f = await start({ options: { recovery: false } });
      await f.outbox.add('plain', 'later', {}, { delay: HOUR });
      await eventually(async () => (await f.app.queue('plain').getDelayedCount()) === 1);

      expect([await f.kept(), await f.redis.client.keys('*job-contracts*')]).toEqual([[], []]);
    });
  });

  it('comes back with older data gets what came after, also within the same second', async () => {
    const f = await start();
    const plain = f.app.queue('plain');
    const stage = async (jobId: string) => {
      await f.outbox.add('plain', 'later', {}, { jobId, delay: HOUR });
      await eventually(async () => (await f.kept()).includes(jobId));
    };
    await stage('before');
    await f.settle();
    const snapshot = await f.redis.snapshot();
    await stage('after');
    const asleep = await f.add(() => f.workflow.sleep('nap', HOUR));
    await f.reaches(asleep, 'waiting');

    await f.redis.stop('immediate');
    await f.redis.start(snapshot);

    await eventually(
      async () =>
        (await plain.getDelayedCount()) === 2 &&
        (await f.app.queue('flows').getDelayedCount()) === 1,
    );
    expect(f.recoveries.map(({ jobName }) => jobName).sort()).toEqual([asleep.name, 'later']);
  });

  it('is at another address gets nothing, until the work is adopted', async () => {
    const database = await createDatabase();
    const first = await start({ database });
    const asleep = await first.add(() => first.workflow.sleep('nap', HOUR));
    await first.outbox.add('plain', 'later', {}, { delay: HOUR });
    await first.reaches(asleep, 'waiting');
    await eventually(async () => (await first.kept()).length === 1);
    await first.app.close();

    const copy = await start({ database });
    await copy.settle();
    const counts = (f: typeof copy) =>
      Promise.all(['flows', 'plain'].map((name) => f.app.queue(name).getDelayedCount()));
    const sites = copy.warnings().map((text) => /adopt: \['(\w+)'\]/.exec(text)?.[1]);
    expect([await counts(copy), copy.recoveries, sites]).toEqual([
      [0, 0],
      [],
      [expect.any(String), sites[0]],
    ]);
    await copy.app.close();

    const moved = await start({ database, options: { recovery: { adopt: [sites[0]] } } });
    await eventually(async () => expect(await counts(moved)).toEqual([1, 1]));
  });

  it('lacks the job of a run of release 0.1.0 leaves that to runs.retry, and warns', async () => {
    const f = await start();
    const asleep = await f.add(() => f.workflow.sleep('nap', HOUR));
    await f.reaches(asleep, 'waiting');
    await eventually(async () => (await f.app.queue('flows').getDelayedCount()) === 1);
    await f.app.sql('UPDATE job_contracts.runs SET site = NULL, seen_at = NULL');

    await f.redis.wipe();
    await f.settle();

    expect([f.recoveries, f.warnings()]).toEqual([[], [expect.stringContaining('runs.retry()')]]);
  });
});

describeWith('pgbouncer', 'behind PgBouncer', () => {
  describeWith('redis-server', 'a Redis that is wiped', () => {
    it('gets back a sleeping run and a staged job', async () => {
      const database = await createDatabase();
      const { url } = await startPgBouncer({ database, mode: 'transaction' });
      const options = { locks: { connection: database.url } };
      const f = await startOnOwnRedis({ database, typeorm: { url }, options });
      await f.reaches(await f.add(() => f.workflow.sleep('nap', HOUR)), 'waiting');
      await f.outbox.add('plain', 'later', {}, { delay: HOUR });
      const delayed = () => Promise.all([f.flows.getDelayedCount(), f.plain.getDelayedCount()]);
      await eventually(async () =>
        expect([await delayed(), (await f.kept()).length]).toEqual([[1, 1], 1]),
      );

      await f.redis.wipe();

      await eventually(async () => expect(await delayed()).toEqual([1, 1]));
    });
  });
});
