import { setImmediate as tick } from 'node:timers/promises';
import { type Job, Worker } from 'bullmq';
import {
  JobContractsHealthIndicator,
  JobRefusedError,
  type OutboxJobOptions,
  RetryOn,
} from '../../src/index.js';
import { JobStager } from '../../src/outbox/job-stager.js';
import { movedJobId, moveKey } from '../../src/outbox/job-mover.js';
import { describeEachBackend, eventually, gate, onCleanup } from '../support/index.js';
import { type Flows, startFlows } from '../workflows/flows.js';
import { fail, failOnce, lineIn } from './partition-support.js';

class Elsewhere extends Error {}

describeEachBackend('a partition', (backend) => {
  let f: Flows;
  beforeAll(async () => {
    f = await startFlows({
      backend,
      queues: ['flows', 'plain', 'foreign'],
      acidic: { uniqueBy: (job: Job) => job.data.id ?? job.id },
      decorators: [RetryOn(Elsewhere, { wait: 0, queue: 'plain' })],
      options: { outbox: { pollInterval: 30 } },
    });
  });

  /** A worker that knows nothing of the module. */
  function startForeignWorker(process: (job: Job) => Promise<unknown>) {
    const { connection, prefix } = f.app.queue('foreign').opts;
    const worker = new Worker('foreign', process, { connection, prefix, concurrency: 5 });
    onCleanup(() => worker.close());
  }

  it('runs the jobs of each key one at a time and in order, among other jobs', async () => {
    const logs: Record<string, string[]> = {};
    const name = f.define(async ({ data: { key, n } }) => {
      (logs[key] ??= []).push(`start ${n}`);
      await tick();
      logs[key].push(`end ${n}`);
    });
    const jobs = Array.from({ length: 40 }, (_, index) => {
      const [key, n] = [index % 4, index >> 2];
      // The number and its text are one key.
      const partition = key === 3 ? undefined : n % 2 ? key : String(key);
      return { name, data: { key, n }, opts: { partition, priority: 50 - index } };
    });

    await f.outbox.addBulk('flows', jobs);

    await eventually(() => expect(Object.values(logs).flat()).toHaveLength(80));
    const inOrder = Array.from({ length: 10 }, (_, n) => [`start ${n}`, `end ${n}`]).flat();
    expect([logs[0], logs[1], logs[2]]).toEqual([inOrder, inOrder, inOrder]);
    await eventually(async () => expect(await lineIn(f).partitions.list()).toEqual([]));
  });

  it('keeps the place of a job through its delay, retry, sleep and move', async () => {
    const line = lineIn(f, 'flows');
    await f.transactions.run(async () => {
      await line.stage('delayed', undefined, { delay: 60 });
      await line.stage('retried', failOnce(), { attempts: 2, backoff: 40 });
      await line.stage('slept', () => f.workflow.sleep('nap', 40));
      await line.stage('moved', async ({ queueName }) => {
        if (queueName === 'flows') throw new Elsewhere();
        await line.reaches({ waiting: 1, head: { queue: 'plain', state: 'released' } });
      });
      await line.stage('last');
    });

    expect(await line.drained()).toEqual(['delayed', 'retried', 'slept', 'moved', 'last']);
  });

  it('lets the next job go only after the undoing', async () => {
    const line = lineIn(f, 'flows');
    const undoing = gate();
    const undo = () => undoing.wait().then(() => line.log.push('undone'));
    await line.stage('never', () => f.workflow.step('a', () => 1, { undo }).then(fail));
    await line.stage('next');
    await undoing.reached();
    await line.reaches({ waiting: 1, released: 1 });
    undoing.open();

    expect(await line.drained()).toEqual(['undone', 'next']);
  });

  it('finishes an undoing whose job was removed, and then lets the next job go', async () => {
    const line = lineIn(f, 'flows');
    const undo = failOnce(() => line.log.push('undone'));
    const first = await line.stage('never', () =>
      f.workflow.step('a', () => 1, { undo }).then(fail),
    );
    await line.stage('next');
    await eventually(async () => (await f.app.queue('flows').getJobState(first.id)) === 'delayed');
    await (await first.job()).remove();
    await line.reaches({ waiting: 1, released: 1 });
    // As if the half minute had passed.
    await f.app.sql(
      `UPDATE job_contracts.runs SET wake_at = now() WHERE wake_at IS NOT NULL AND job_id = $1`,
      [first.id],
    );

    expect(await line.drained()).toEqual(['undone', 'next']);
  });

  it('exceeds the concurrency of no job that runs', async () => {
    const line = lineIn(f);
    const gates = [3, 3, 2, 1, 3].map((concurrency) => ({ concurrency, at: gate() }));
    await f.transactions.run(async () => {
      for (const [n, { concurrency, at }] of gates.entries())
        await line.stage(`${n}`, () => at.wait(), { partition: { key: line.key, concurrency } });
    });

    const stages = [
      [2, 3],
      [2, 2],
      [1, 2],
      [1, 1],
      [1, 0],
    ];
    for (const [n, [released, waiting]] of stages.entries()) {
      await line.reaches({ released, waiting });
      gates[n]!.at.open();
    }
    expect(await line.drained()).toEqual(['0', '1', '2', '3', '4']);
  });

  it('goes on after a failure, and has the retried job wait for the next free place', async () => {
    const line = lineIn(f);
    const running = gate();
    const failed = await line.stage('retried', failOnce());
    await line.stage('second', () => running.wait());
    await line.stage('third');
    await running.reached();

    await (await failed.job()).retry();
    await line.reaches({ waiting: 2, released: 1 });
    running.open();

    expect(await line.drained()).toEqual(['second', 'retried', 'third']);
    expect((await failed.job()).attemptsMade).toBe(2);
  });

  it('has the stand-in of a removed job wait for a free place', async () => {
    const line = lineIn(f, 'flows');
    const running = gate();
    const failed = await line.stage('resumed', failOnce(), { removeOnFail: true });
    await line.stage('second', () => running.wait());
    await running.reached();

    await line.runs.retry((await f.runOf(failed)).id);
    await line.reaches({ waiting: 1, released: 1 });
    running.open();

    expect(await line.drained()).toEqual(['second', 'resumed']);
  });

  it.each([
    ['retried', ['head', 'next']],
    ['cancelled', ['next']],
    ['removed', ['next']],
    ['given up', ['next']],
  ])('is blocked by a failure until the job is %s', async (how, expected) => {
    const line = lineIn(f, 'flows', { onFailure: 'block' });
    const head = await line.stage('head', failOnce(), { removeOnFail: true });
    await line.stage('next');
    await line.reaches({ blocked: true, waiting: 1, head: { jobId: head.id, state: 'failed' } });
    const runId = (await line.summary())!.head.runId!;

    if (how === 'retried') await line.runs.retry(runId);
    if (how === 'cancelled') await line.runs.cancel(runId);
    if (how === 'removed') await (await head.job()).remove();
    if (how === 'given up') expect(await line.partitions.unblock('flows', line.key)).toBe(true);

    expect(await line.drained()).toEqual(expected);
    expect(f.app.logs.filter(({ message }) => message.includes(`"${line.key}"`))).toHaveLength(1);
  });

  it('lets a retry that has started end first when it is unblocked', async () => {
    const line = lineIn(f, 'plain', { onFailure: 'block' });
    const running = gate();
    const head = await line.stage(
      'never',
      failOnce(() => running.wait().then(fail)),
    );
    await line.stage('next');
    await line.reaches({ blocked: true });
    await (await head.job()).retry();
    await running.reached();

    expect(await line.partitions.unblock('plain', line.key)).toBe(true);
    expect(await line.summary()).toMatchObject({ waiting: 1, head: { jobId: head.id } });
    running.open();
    expect(await line.drained()).toEqual(['next']);
  });

  it('is blocked by a job that has the key of a finished run, and other data', async () => {
    const line = lineIn(f, 'flows');
    const name = f.define(({ data }) => line.log.push(data.label));
    const opts = { partition: { key: line.key, onFailure: 'block' as const } };
    const jobs = ['1 first', '1 other', '2 next'].map((label) => ({ id: label[0], label }));
    await f.outbox.addBulk(
      'flows',
      jobs.map((data) => ({ name, data, opts })),
    );

    await line.reaches({ blocked: true, waiting: 1 });
    await line.partitions.unblock('flows', line.key);
    expect(await line.drained()).toEqual(['1 first', '2 next']);
  });

  it('tells waiting from being blocked, and discards waiting jobs', async () => {
    const [long, blocked] = [lineIn(f), lineIn(f, 'plain', { onFailure: 'block' })];
    const health = f.app.get(JobContractsHealthIndicator);
    const head = await long.stage('head', undefined, { delay: 3_600_000 });
    const second = await long.stage('second');
    for (const line of [long, long]) await line.stage('more');
    await blocked.stage('never', fail);
    await blocked.reaches({ blocked: true });
    await long.reaches({ waiting: 3, head: { jobId: head.id, jobName: head.name } });
    const { partitions, key } = long;

    expect((await partitions.list()).map((one) => one.key)).toEqual([blocked.key, key]);
    expect(await partitions.list({ blocked: true })).toHaveLength(1);
    expect((await health.check()).jobContracts).toMatchObject({
      status: 'up',
      partitions: { waiting: 3, blocked: 1 },
    });
    await eventually(async () =>
      expect((await health.check('h', { maxBlockedTime: 0 })).h.message).toMatch(/been blocked/),
    );
    await expect(partitions.discard({ queue: 'plain', key: undefined })).rejects.toThrow(/key/);
    expect(await partitions.discard({ queue: 'plain' }, { dryRun: true })).toBe(3);
    expect(await partitions.discard({ queue: 'plain', jobId: second.id })).toBe(1);
    expect(await partitions.discard({ queue: 'plain', key })).toBe(2);

    await long.stage('after');
    await eventually(async () => (await head.job()).remove());
    await partitions.unblock('plain', blocked.key);
    expect(await long.drained()).toEqual(['after']);
  });

  it.each(['REPEATABLE READ', 'SERIALIZABLE'] as const)(
    'neither holds up nor fails a sender at %s, and finds its late commit',
    async (isolation) => {
      const line = lineIn(f);
      const [runner, running] = [f.app.dataSource.createQueryRunner(), gate()];
      await line.stage('first', () => running.wait());
      await runner.startTransaction(isolation);
      await line.stage('late', undefined, { manager: runner.manager });
      await line.stage('other');
      running.open();
      await line.drained();
      await line.stage('later', undefined, { manager: runner.manager });
      await runner.commitTransaction().finally(() => runner.release());

      expect(await line.drained()).toEqual(['first', 'other', 'late', 'later']);
    },
  );

  it('serves a worker without the module, and keeps waiting jobs out of the outbox', async () => {
    const line = lineIn(f, 'foreign');
    const jobs = [];
    for (const removeOnComplete of [true, false, true])
      jobs.push(await line.stage('', undefined, { removeOnComplete }));
    await eventually(jobs[0]!.job);
    await eventually(async () => expect(await f.app.sql('TABLE job_contracts.outbox')).toEqual([]));
    expect(await f.app.queue('foreign').getWaitingCount()).toBe(1);

    startForeignWorker(async ({ id }) => line.log.push(id!));
    expect(await line.drained()).toEqual(jobs.map(({ id }) => id));
  });

  it('follows a job that release 0.1.0 has moved', async () => {
    const line = lineIn(f, 'foreign');
    const head = await line.stage('moved');
    await line.stage('next');
    const job = await eventually(async () => (await head.job()) ?? false);
    const original = { queue: 'foreign', id: head.id, timestamp: (job as Job).timestamp };
    // That release stages the stand-in as any other job.
    const stager = f.app.get(JobStager);
    const opts = { jobId: movedJobId(original), delay: 3_600_000 };
    const row = stager.prepare({ queue: 'plain', name: head.name, data: {}, opts });
    await stager.stage([{ ...row, uniqueKey: moveKey(original) }]);
    await (job as Job).remove();

    await line.reaches({ waiting: 1, head: { queue: 'plain', jobId: opts.jobId } });
  });

  it('is blocked by a job that is set aside, until that is discarded', async () => {
    const line = lineIn(f);
    const parent = { id: 'gone', queue: f.app.queue('flows').qualifiedName };
    const { id } = await line.stage('never', undefined, { parent });
    await line.stage('next');
    await eventually(async () => {
      await f.app.sql(`UPDATE job_contracts.outbox SET set_aside_at = now() WHERE job_id = $1`, [
        id,
      ]);
      expect(await line.summary()).toMatchObject({ blocked: true, head: { state: 'set-aside' } });
    });
    await f.app.sql('DELETE FROM job_contracts.outbox WHERE job_id = $1', [id]);

    expect(await line.drained()).toEqual(['next']);
  });

  it('stages a job with uniqueBy once, and none of a transaction that rolls back', async () => {
    const line = lineIn(f);
    const name = f.define(({ data }) => line.log.push(data.n));
    const job = (n: string) => ({ name, data: { n }, opts: { partition: line.key, uniqueBy: n } });
    await f.transactions
      .run(() => f.outbox.addBulk('plain', [job('x')]).then(fail))
      .catch(() => {});
    await f.outbox.addBulk('plain', [job('a')]);
    const results = await f.outbox.addBulk('plain', ['a', 'b', 'b', 'c'].map(job));

    expect(results.map(({ staged }) => staged)).toEqual([false, true, false, true]);
    expect(await line.drained()).toEqual(['a', 'b', 'c']);
  });

  it('stages any text whole, among jobs without a partition', async () => {
    const texts = ['NULL', 'a,b}', '"', '\\', '\\u0041', '\\n', 'a\nb\t', '\x1e', ' 🚕 '];
    const seen: string[][] = [];
    const jobs = texts.flatMap((text) => {
      const name = f.define(({ name, data }) => seen.push([name, data.text]), `${text}!`);
      return [{ partition: `${text}!` }, {}].map((opts) => ({ name, data: { text }, opts }));
    });
    await f.app.queue('plain').pause();

    await f.outbox.addBulk('plain', jobs);

    const { partitions } = lineIn(f);
    const keys = (await partitions.list({ queue: 'plain' })).map(({ key }) => key);
    await f.app.queue('plain').resume();
    expect(keys).toEqual(expect.arrayContaining(texts.map((text) => `${text}!`)));
    const staged = jobs.map(({ name, data }) => [name, data.text]).sort();
    await eventually(() => expect(seen.toSorted()).toEqual(staged));
  });

  it('refuses a bad option at the call, and in awaitJobs', async () => {
    const refusals: [object, RegExp][] = [
      ...['', ' ', null, 1.5, {}, 'k'.repeat(1001), 'a\ud83d'].map(
        (partition): [object, RegExp] => [{ partition }, /The key of a partition must be/],
      ),
      ...[0, -1, 1.5, NaN, null].map((concurrency): [object, RegExp] => [
        { partition: { key: 'k', concurrency } },
        /concurrency must be a whole number/,
      ]),
      [{ partition: { key: 'k', onFailure: 'stop' } }, /onFailure must be one of/],
      [{ partition: { key: 'k', limit: 2 } }, /no option "limit"/],
      [{ partition: 'k', jobId: 'mine' }, /both partition and jobId/],
      [{ partition: 'k', deduplication: { id: 'd' } }, /both partition and deduplication/],
      [{ partiton: 'k' }, /Did you mean partition/],
    ];
    for (const [opts, message] of refusals) {
      const staging = f.outbox.add('plain', 'x', {}, opts as OutboxJobOptions);
      await expect(staging).rejects.toThrow(JobRefusedError);
      await expect(staging).rejects.toThrow(message);
    }

    const opts = { partition: 'k' } as object;
    const job = await f.run(() =>
      f.workflow.awaitJobs('all', [{ queue: 'plain', name: 'x', data: {}, opts }]),
    );
    expect(job.failedReason).toMatch(/has the option partition/);
  });
});
