import { inspect } from 'node:util';
import { Processor } from '@nestjs/bullmq';
import { Queue } from 'bullmq';
import {
  Acidic,
  Contract,
  type ContractBreach,
  DurationContract,
  OnContractBreach,
  QueueNameContract,
  ReadOnlyContract,
  WorkflowService,
} from '../../src/index.js';
import { add, processorOf, run, Scripted, scripted, startScripted } from '../pipeline/scripted.js';
import {
  createDatabase,
  describeEachBackend,
  eventually,
  onCleanup,
  queueOptions,
  spawnWorker,
  startApp,
  type TestApp,
} from '../support/index.js';
import { checkAndReset, fail, logged, toolsOf } from '../transactions/support.js';
import { contract } from './support.js';

const heard: string[] = [];

@Processor('fast')
@OnContractBreach((breach) => heard.push(`function: ${breach.contract}`))
@Contract(new ReadOnlyContract())
class FastProcessor extends Scripted {
  @OnContractBreach
  any(breach: ContractBreach) {
    heard.push(`${this.constructor.name}.any: ${breach.contract}`);
  }

  @OnContractBreach(DurationContract)
  slow() {
    heard.push('slow');
  }

  @OnContractBreach(ReadOnlyContract)
  wrote(breach: ContractBreach) {
    heard.push('wrote');
    breach.reroute('slow');
  }
}

@Processor('slow')
class SlowProcessor extends FastProcessor {}

const stop = () => Contract(contract('Stop', { halt: true, trigger: 'before' }));

describeEachBackend('a breach', (backend) => {
  let app: TestApp;
  beforeAll(async () => {
    app = await startScripted(
      { ping: [stop()], pong: [stop()], soft: [Contract(contract('Soft'))], parent: [Acidic()] },
      { backend, queues: ['fast', 'slow'], providers: [FastProcessor, SlowProcessor] },
    );
  });
  afterEach(() => checkAndReset(app));

  it('hands a writer, with its name, data and options, to a subclass on a slow queue', async () => {
    heard.length = 0;
    const options = { attempts: 4, priority: 3, backoff: { type: 'fixed', delay: 5 } };
    const job = await run(app, 'fast', () => toolsOf(app).write('once'), {
      ...options,
      name: 'report',
      data: { month: 'May' },
    });

    const [moved] = await eventually(async () => {
      const completed = await app.queue('slow').getCompleted();
      expect(completed).toHaveLength(1);
      return completed;
    });
    expect(job).toMatchObject({ state: 'completed', runs: ['fast', 'slow'], failures: [] });
    expect(moved).toMatchObject({ name: 'report', data: job.job.data, opts: options });
    expect(await app.notes()).toEqual(['once']);
    expect(heard).toEqual([
      'function: ReadOnlyContract',
      'FastProcessor.any: ReadOnlyContract',
      'wrote',
    ]);
  });

  it("has a JSON form and a printed form without the job's data", async () => {
    const { job, breaches, failures } = await run(app, 'ping', {}, { data: { card: 'secret' } });

    expect(JSON.parse(JSON.stringify(breaches[0]))).toEqual({
      ...{ contract: 'Stop', expected: 'yes', actual: 'no', halt: true },
      ...{ queue: 'ping', jobName: 'job', jobId: job.id, message: job.failedReason },
    });
    expect(inspect([breaches, failures[0]?.error], { depth: 9 })).not.toContain('secret');
  });

  it('cuts off a loop of reroutes', async () => {
    const job = await add(app, 'ping', {
      onBreach: (breach) => breach.reroute(breach.job.queueName === 'ping' ? 'pong' : 'ping'),
    });

    await eventually(() => job.failures.length > 0);
    expect(job.failures).toMatchObject([
      { outcome: 'failed', error: { message: expect.stringContaining('looks like a loop') } },
    ]);
    expect(job.breaches).toHaveLength(11);
  });

  it.each([
    ['ping', 'it is on that queue'],
    ['nowhere', 'There is no queue "nowhere"'],
  ])('cannot reroute from ping to %s', async (queue, reason) => {
    const job = await run(app, 'ping', { onBreach: (breach) => breach.reroute(queue) });

    expect(job.failedReason).toContain(reason);
  });

  it('cannot reroute an awaited job, and its parent hears why', async () => {
    const { data, record } = scripted({ onBreach: (breach) => breach.reroute('slow') });

    const parent = await run(app, 'parent', () =>
      app.get(WorkflowService).awaitJobs('child', [{ queue: 'ping', name: 'child', data }]),
    );

    expect(parent.state).toBe('failed');
    expect(record.failures[0]?.error.message).toContain('its parent awaits it here');
    expect(record.runs).toEqual([]);
  });

  it.each([
    [{ delay: 0 }, 10],
    [{ delay: '5ms', limit: 2 }, 2],
  ])('retries with %j a bounded number of times, using no attempt', async (options, limit) => {
    const job = await run(app, 'ping', { onBreach: (breach) => breach.retry(options) });

    expect(job).toMatchObject({ state: 'failed', attemptsMade: 1 });
    expect(job.failedReason).toContain(`retried ${limit} times`);
    expect(job.breaches).toHaveLength(limit + 1);
  });

  it('waits out the delay of a retry in the queue', async () => {
    const { job } = await add(app, 'ping', { onBreach: (breach) => breach.retry({ delay: '1h' }) });

    await eventually(() => job.isDelayed());
  });

  it('discards the job', async () => {
    const job = await run(app, 'ping', { onBreach: (breach) => breach.discard() });

    expect(job).toMatchObject({ state: 'completed', runs: [], failures: [] });
  });

  it("fails the job with a handler's own error, by its normal rules, if it halts", async () => {
    const onBreach = () => fail('from the handler');
    const halting = await run(app, 'ping', { onBreach }, { attempts: 2 });
    const soft = await run(app, 'soft', { onBreach, process: () => 42 });

    expect(halting).toMatchObject({ failedReason: 'from the handler', attemptsMade: 2 });
    expect(soft.returnvalue).toBe(42);
    expect(logged(app, 'error')).toContain(
      'The option onBreach threw on a breach of Soft: Error: from the handler',
    );
  });

  it('takes one decision, in time, and only if it halts', async () => {
    const soft = await run(app, 'soft', { onBreach: (breach) => breach.discard() });
    const twice = await run(app, 'ping', {
      onBreach: (breach) => (breach.discard(), breach.retry()),
    });
    const late = await run(app, 'ping');

    expect(soft.runs).toEqual(['soft']);
    expect(logged(app, 'error')[0]).toContain('needs a halting breach');
    expect(twice.failedReason).toContain('Decide once');
    expect(() => late.breaches[0]?.discard()).toThrow('after its handler had returned');
  });

  it.each(['before the move', 'after the move'])(
    'neither loses nor doubles a job whose worker is killed %s',
    async (point) => {
      const database = await createDatabase();
      const producer = new Queue('fast', queueOptions(backend, database));
      onCleanup(() => producer.close());
      const fixture = new URL('./fixtures/rerouting.worker.ts', import.meta.url);
      const worker = await spawnWorker(fixture, { database, backend }, { env: { DIE_AT: point } });
      const { data, record } = scripted({ onBreach: (breach) => breach.reroute('slow') });
      const job = await producer.add('job', data);
      expect([(await worker.exited()).signal, worker.output]).toEqual(['SIGKILL', point]);

      const next = await startScripted(
        { fast: [Contract(new QueueNameContract({ queueName: 'slow' }))], slow: [] },
        { backend, database, worker: { stalledInterval: 200 } },
      );

      expect((await next.settled(job)).state).toBe('completed');
      await eventually(async () => {
        expect(await next.sql('SELECT FROM job_contracts.outbox')).toEqual([]);
        expect(await next.queue('slow').getCompletedCount()).toBe(1);
      });
      expect(await next.queue('slow').count()).toBe(0);
      expect(record.runs).toEqual(['slow']);
      expect(record.breaches).toHaveLength(point === 'before the move' ? 1 : 0);
    },
  );
});

it('logs a breach that has no handler, on one line', async () => {
  const app = await startApp({
    queues: ['soft'],
    providers: [processorOf('soft')],
    options: { contracts: [contract('Everywhere')] },
  });

  const job = await app.runJob('soft', 'two\nlines', { card: 'secret' });

  expect(logged(app, 'warn')).toContain(
    `Job "two\\u000alines" (${job.id}) on the queue "soft" breached Everywhere: expected "yes", got "no".`,
  );
});
