import { BullModule, InjectQueue, OnWorkerEvent, Processor } from '@nestjs/bullmq';
import { Module, Scope } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { WorkerHost, getFlowProducerToken, getQueueToken } from '@nestjs/bullmq';
import { DelayedError, type Job, type Queue } from 'bullmq';
import {
  Acidic,
  AwaitedJobFailedError,
  Contract,
  type ContractBreach,
  DiscardOn,
  Exclusive,
  OnContractBreach,
  OutboxService,
  ReadOnlyContract,
  RetryOn,
} from 'nestjs-job-contracts';
import { JobTestingModule } from 'nestjs-job-contracts/testing';
import { gate } from '../support/index.js';
import { Base, ORDER_APP, ORDER_NOTES, OrderProcessor } from './processors.js';
import { startKit } from './support.js';

describe('performNow', () => {
  it('runs a workflow to its end, with awaited jobs inline and sleeps skipped', async () => {
    const kit = await startKit(ORDER_APP);

    const job = await kit.tester.performNow(OrderProcessor, { orderId: 'o1' }, { name: 'order' });

    expect(job).toMatchObject({
      name: 'order',
      state: 'completed',
      result: { check: 'checked' },
      attempts: 1,
      stagedJobs: [{ queue: 'mail', name: 'receipt', data: { orderId: 'o1' } }],
      awaitedJobs: [{ queue: 'checks', name: 'fraud', state: 'completed', result: 'checked' }],
    });
    expect(job.steps).toEqual([
      { name: 'create', type: 'step', result: 'order' },
      { name: 'charge', type: 'step', result: { chargeId: 'charge-5' } },
      { name: 'pack', type: 'forEach', result: ['pack a', 'pack b'] },
      { name: 'check', type: 'awaitJobs', result: ['checked'] },
      { name: 'cool-off', type: 'sleep', result: expect.any(Date) },
    ]);
    expect(await kit.notes()).toEqual(ORDER_NOTES);
    expect(await kit.sql('SELECT * FROM job_contracts.outbox')).toEqual([]);
    expect(kit.logs.filter(({ level }) => level !== 'log')).toEqual([]);
    expect(kit.redis.connections).toBe(0);
  });

  it('treats a second job with the same key as a duplicate until runs are forgotten', async () => {
    const { tester, notes } = await startKit(ORDER_APP);
    const perform = () => tester.performNow(OrderProcessor, { orderId: 'o1' });
    await perform();

    expect(await perform()).toMatchObject({ result: { check: 'checked' }, stagedJobs: [] });
    expect(await notes()).toEqual(ORDER_NOTES);

    await tester.forgetRuns();
    expect((await perform()).stagedJobs).toHaveLength(1);
    expect(await notes()).toEqual([...ORDER_NOTES, ...ORDER_NOTES]);
  });

  it('fails the parent of an awaited job that fails', async () => {
    const { tester } = await startKit(ORDER_APP);

    const job = await tester.performNow(OrderProcessor, { orderId: 'stolen' });

    expect(job).toMatchObject({ state: 'failed', awaitedJobs: [{ state: 'failed' }] });
    expect(job.error).toBeInstanceOf(AwaitedJobFailedError);
    expect(job.error?.message).toContain('The card is stolen.');
  });

  it('needs a processor or a stand-in for each awaited job', async () => {
    const { tester } = await startKit({ ...ORDER_APP, providers: [OrderProcessor] });
    const standIns = { checks: ({ name }: { name: string }) => `${name} is fine` };

    await expect(tester.performNow(OrderProcessor, { orderId: 'a' })).rejects.toThrow(
      /"checks", which has no processor.*standIns/,
    );
    const job = await tester.performNow(OrderProcessor, { orderId: 'b' }, { standIns });
    expect(job.result).toEqual({ check: 'fraud is fine' });
  });

  it('retries by attempts and by retry rules without waiting, and reports a discard', async () => {
    @Processor('main')
    @RetryOn(RangeError, { attempts: 4, wait: '1h' })
    @DiscardOn(SyntaxError)
    class Failing extends Base {
      @Acidic()
      async process({ data }: Job<{ error: 'Error' | 'RangeError' | 'SyntaxError' }>) {
        await this.workflow.step('once', () => this.write(data.error));
        await this.outbox.add('main', 'never', {});
        throw new globalThis[data.error]('No luck.');
      }
    }
    const { tester, notes } = await startKit({ providers: [Failing] });
    const opts = { attempts: 2, backoff: 3_600_000 };

    const jobs = [];
    for (const error of ['Error', 'RangeError', 'SyntaxError'] as const)
      jobs.push(await tester.performNow(Failing, { error }, { opts }));

    expect(jobs).toMatchObject([
      { state: 'failed', attempts: 2, error: { name: 'Error' }, stagedJobs: [] },
      { state: 'failed', attempts: 4, error: { name: 'RangeError' } },
      { state: 'discarded', attempts: 1, error: { name: 'SyntaxError' } },
    ]);
    expect(await notes()).toEqual(['Error', 'RangeError', 'SyntaxError']);
  });

  it('reports a breach and a reroute, whose stand-in can be performed', async () => {
    @Processor('main')
    @Contract(new ReadOnlyContract())
    class Fast extends Base {
      process() {
        return this.write('report');
      }

      @OnContractBreach()
      handOver(breach: ContractBreach) {
        breach.reroute('slow');
      }
    }
    @Processor('slow')
    class Slow extends Fast {}
    const { tester, notes } = await startKit({ queues: ['main', 'slow'], providers: [Fast, Slow] });

    const job = await tester.performNow(Fast, {});

    expect(job).toMatchObject({ state: 'moved', breaches: [{ contract: 'ReadOnlyContract' }] });
    expect(await tester.performStaged(job.stagedJobs[0]!)).toMatchObject({ result: 'report' });
    expect(await notes()).toEqual(['report']);
  });

  it('hands over jobs that were staged outside a job, and redelivers them', async () => {
    const { tester, module, notes } = await startKit(ORDER_APP);
    await module.get(OutboxService).add('checks', 'fraud', { orderId: 'o1' });

    const [job] = await tester.takeStagedJobs();
    await tester.performStaged(job!);
    await tester.performStaged(job!);

    expect(await notes()).toEqual(['checked']);
    expect(await tester.takeStagedJobs()).toEqual([]);
  });

  it('keeps concurrent jobs of a request-scoped, exclusive processor apart', async () => {
    const first = gate();
    @Processor({ name: 'main', scope: Scope.REQUEST })
    @Exclusive({ key: () => 'one' })
    class OneByOne extends Base {
      async process({ data }: Job<{ id: number }>) {
        if (data.id === 1) await first.wait();
        await this.outbox.add('main', 'next', data);
        return this.write(`job ${data.id}`);
      }
    }
    const { tester, notes } = await startKit({ providers: [OneByOne] });

    const one = tester.performNow(OneByOne, { id: 1 });
    await first.reached();
    const two = tester.performNow(OneByOne, { id: 2 });
    first.open();

    expect((await one).stagedJobs).toMatchObject([{ data: { id: 1 } }]);
    expect((await two).stagedJobs).toMatchObject([{ data: { id: 2 } }]);
    expect(await notes()).toEqual(['job 1', 'job 2']);
  });

  it('gives up on a job that hangs or never stops putting itself off', async () => {
    @Processor('main')
    class Endless extends Base {
      @Acidic()
      async process(job: Job<{ hang: boolean }>, token?: string) {
        await this.write('never');
        if (job.data.hang) await new Promise(() => {});
        await job.moveToDelayed(Date.now() + 1000, token);
        throw new DelayedError();
      }
    }
    const { tester, notes } = await startKit({ providers: [Endless] });

    for (const hang of [true, false]) {
      await expect(tester.performNow(Endless, { hang }, { timeout: 200 })).rejects.toThrow(
        /Endless has not ended after 200 ms/,
      );
    }
    expect(await notes()).toEqual([]);
  });
});

describe('JobTestingModule', () => {
  it('runs a feature module with injected queues and worker events, and connects nowhere', async () => {
    const heard: unknown[] = [];
    @Processor('feature')
    class Feature extends WorkerHost {
      constructor(@InjectQueue('later') private readonly later: Queue) {
        super();
      }

      async onModuleInit() {
        await this.later.upsertJobScheduler('nightly', { every: 86_400_000 });
        this.worker.on('active', () => heard.push('active'));
      }

      async process(job: Job<{ at: Date }>) {
        await job.log(typeof job.data.at);
        await job.updateProgress(50);
        if (job.attemptsMade === 0) throw new Error('Not yet.');
        await this.later.add('follow-up', { n: 1 });
        return 'done';
      }

      @OnWorkerEvent('failed')
      onFailed(_job: Job, error: Error) {
        heard.push(error.message);
      }

      @OnWorkerEvent('completed')
      onCompleted(job: Job) {
        heard.push(job.returnvalue);
      }
    }
    @Module({
      imports: [
        BullModule.registerQueue({ name: 'feature', defaultJobOptions: { attempts: 2 } }),
        BullModule.registerQueueAsync({
          name: 'later',
          useFactory: () => ({ defaultJobOptions: { priority: 3 } }),
        }),
        BullModule.registerFlowProducer({ name: 'flows' }),
      ],
      providers: [Feature],
    })
    class FeatureModule {}
    const { tester, module, redis } = await startKit({ imports: [FeatureModule] });

    const job = await tester.performNow(Feature, { at: new Date() });

    expect(job).toMatchObject({
      attempts: 2,
      progress: 50,
      logs: ['string', 'string'],
      addedJobs: [{ queue: 'later', name: 'follow-up', data: { n: 1 }, opts: { priority: 3 } }],
    });
    expect(heard).toEqual(['active', 'Not yet.', 'active', 'done']);
    await expect(module.get(getQueueToken('later')).getJobCounts()).rejects.toThrow(/is offline/);
    await expect(module.get(getFlowProducerToken('flows')).add({})).rejects.toThrow(/is offline/);
    expect(redis.connections).toBe(0);
  });

  it('names the fix for each mistake in the set-up', async () => {
    const { tester, module } = await startKit({ init: false });
    const perform = (options = {}) => tester.performNow(OrderProcessor, { orderId: 'a' }, options);

    await expect(perform()).rejects.toThrow('await module.init()');
    await module.init();
    await expect(perform()).rejects.toThrow('OrderProcessor is no processor of this module');
    await expect(perform({ attempts: 2 })).rejects.toThrow('has no option "attempts"');

    const bare = await Test.createTestingModule({ imports: [JobTestingModule] }).compile();
    await expect(bare.init()).rejects.toThrow('Add JobContractsModule.forRoot()');
  });
});
