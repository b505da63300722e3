import type { Job } from 'bullmq';
import { envelopeOf } from '../../src/jobs/job-envelope.js';
import { TurnStore } from '../../src/outbox/partitions/turn.store.js';
import { describeEachBackend, eventually, gate } from '../support/index.js';
import { type Flows, startFlows } from '../workflows/flows.js';
import { fail, lineIn } from './partition-support.js';

describeEachBackend('a job that is copied to another queue with its options and id', (backend) => {
  let f: Flows;
  beforeAll(async () => void (f = await startFlows({ backend })));

  async function copy(job: Job, queue: string, work: (job: Job) => unknown = () => {}) {
    const alone = { parent: undefined, ignoreDependencyOnFailure: undefined };
    const opts = { ...job.opts, ...alone, removeOnComplete: false };
    await f.app.queue(queue).add(f.define(work), job.data, opts);
    return f.app.settled({ queueName: queue, id: job.id });
  }

  it('does not end the turn of the original', async () => {
    const line = lineIn(f, 'plain');
    const queues: string[] = [];
    let summary: unknown;
    await f.transactions.run(async () => {
      await line.stage('first', async (job) => {
        await copy(job, 'flows');
        await line.stage('third', ({ queueName }) => queues.push(queueName));
        summary = await line.summary();
      });
      await line.stage('second', ({ queueName }) => queues.push(queueName));
    });

    expect([await line.drained(), queues]).toEqual([
      ['first', 'second', 'third'],
      ['plain', 'plain'],
    ]);
    expect(summary).toMatchObject({ waiting: 2 });
    expect(summary).not.toHaveProperty('head.runId');
  });

  it('does not take the turn with it when its run is retried', async () => {
    const [line, running] = [lineIn(f, 'plain'), gate()];
    const first = await line.stage('first', () => running.wait());
    await line.stage('second');
    await running.reached();
    await copy(await first.job(), 'flows', fail);
    const { runs } = await line.runs.list({ jobId: first.id });
    const { id } = runs[0]!;
    expect(await line.runs.get(id)).not.toHaveProperty('partition');

    await f.app.queue('flows').remove(first.id);
    await line.runs.retry(id);

    await line.reaches({ waiting: 1, head: { queue: 'plain', jobId: first.id } });
    running.open();
    expect(await line.drained()).toEqual(['first', 'second']);
  });

  it('does not lend the original its record of delivery', async () => {
    const [line, running] = [lineIn(f, 'plain'), gate()];
    const { id, name } = await line.stage('first', () => running.wait());
    await running.reached();
    await f.outbox.add('flows', name, {}, { jobId: id, delay: 3_600_000 });
    await eventually(
      async () => (await f.app.sql('SELECT FROM job_contracts.outbox')).length === 0,
    );
    await f.app.sql(`DELETE FROM job_contracts.deliveries WHERE queue = 'plain'`);

    const held = await f.app.get(TurnStore).held('plain', '', 10, 0);

    expect(held).toMatchObject([{ id, delivery: null }]);
    running.open();
    await line.drained();
  });

  it('does not get the origin, by which its run would be found', async () => {
    let child!: Job;
    const name = f.define((job) => void (child = job));
    await f.run(() => f.workflow.awaitJobs('a', [{ queue: 'plain', name, data: {} }]));

    let envelope: unknown;

    await copy(child, 'flows', (job) => void (envelope = envelopeOf(job)));

    expect(envelopeOf(child)).toHaveProperty('origin');
    expect(envelope).toEqual({});
  });
});

it('keeps the envelope of a job that release 0.1.0 has moved, which leaves its place as it was', () => {
  const jobContracts = { jobId: 'a', runId: 'run', moves: 2, place: { queue: 'old', moves: 1 } };
  const job = { id: 'a', queueName: 'new', opts: { jobContracts } } as unknown as Job;

  expect(envelopeOf(job)).toBe(jobContracts);
});
