import { Injectable, Logger } from '@nestjs/common';
import { type ContextId, ContextIdFactory } from '@nestjs/core';
import type { Job, Worker } from 'bullmq';
import { ActiveJobs } from '../jobs/active-jobs.js';
import { guardConnections } from '../jobs/bullmq/connections.js';
import { followCancellations, onWorker, replaceHandler } from '../jobs/bullmq/workers.js';
import { type Handler, JobAttempt, type JobHandler, type Pipeline } from '../jobs/job-attempt.js';
import { envelopeOf } from '../jobs/job-envelope.js';
import { TurnStage } from '../outbox/partitions/turn.stage.js';
import { Recovery } from '../recovery/recovery.js';
import { detached } from '../support/ambient-slot.js';
import { onlyDispatches } from './handlers/job-host.js';
import { findSplitQueue } from './handlers/routing.js';
import { JobContractsInterceptor } from './job-contracts.interceptor.js';
import { OutcomeStage } from './outcome.stage.js';
import { type FoundProcessor, ProcessorFinder } from './processor-finder.js';
import { takesSignal } from './takes-signal.js';

export interface BoundProcessor {
  processor: FoundProcessor;
  handle: JobHandler;
}

interface Host {
  process: JobHandler;
  [UNWRAPPED]?: JobHandler;
}

/** A value provider may serve two applications, and the second must not wrap the first's wrapper. */
const UNWRAPPED = Symbol('process');

/** Puts the interceptor between each worker and its processor, before @nestjs/bullmq starts any. */
@Injectable()
export class ProcessorBinder {
  readonly bound: BoundProcessor[] = [];

  constructor(
    private readonly finder: ProcessorFinder,
    private readonly interceptor: JobContractsInterceptor,
    private readonly outcome: OutcomeStage,
    private readonly active: ActiveJobs,
    private readonly recovery: Recovery,
    private readonly turns: TurnStage,
  ) {}

  async bindAll(): Promise<void> {
    const processors = this.finder.find();
    const split = findSplitQueue(processors);
    // Not an error, since queues on two connections may have one name.
    if (split) new Logger('JobContracts').warn(split);
    for (const processor of processors) {
      const pipeline = await this.pipelineFor(processor);
      const handle = processor.isRequestScoped
        ? this.scopedHandler(processor, pipeline)
        : this.wrapProcess(processor, pipeline);
      this.bound.push({ processor, handle });
      onWorker(processor.instance, (worker) => this.adopt(worker, processor, handle));
    }
  }

  private async pipelineFor(processor: FoundProcessor): Promise<Pipeline> {
    const pipelines = new Map<Handler, Pipeline>();
    for (const handler of processor.handlers)
      pipelines.set(handler, await this.interceptor.pipelineFor(handler));
    return (attempt, process) =>
      (pipelines.get(processor.handlerOf(attempt.job.name)) as Pipeline)(attempt, process);
  }

  private wrapProcess({ instance, handlers }: FoundProcessor, pipeline: Pipeline): JobHandler {
    const host = instance as Host;
    const process = (host[UNWRAPPED] ??= host.process);
    const wantsSignal = onlyDispatches(host)
      ? handlers.some(
          ({ job, method }) => job && takesSignal(Reflect.get(host, method) as JobHandler),
        )
      : takesSignal(process);
    // With a third parameter declared, BullMQ would make a signal for every job. See `followCancellations`.
    const wrapper: JobHandler = (job, token, ...[signal]) =>
      this.run(pipeline, new JobAttempt(job, token, host), process, wantsSignal, signal);
    return (host.process = inPlaceOf(process, wrapper));
  }

  private scopedHandler(processor: FoundProcessor, pipeline: Pipeline): JobHandler {
    return async (job, token) => {
      const { building } = this.active;
      building.add(token);
      const { host, contextId } = await buildForJob(processor, job).finally(() =>
        building.delete(token),
      );
      return this.run(pipeline, new JobAttempt(job, token, host, contextId), host.process, true);
    };
  }

  private async run(
    pipeline: Pipeline,
    attempt: JobAttempt,
    process: JobHandler,
    wantsSignal: boolean,
    cancellation?: AbortSignal,
  ): Promise<unknown> {
    const { job, token, fence, processor } = attempt;
    const cancel = (): void => fence.abort(cancellation?.reason);
    if (cancellation?.aborted) cancel();
    cancellation?.addEventListener('abort', cancel);
    this.active.add(attempt);
    try {
      return await detached(() =>
        pipeline(attempt, (behind) =>
          process.call(processor, job, token, wantsSignal ? behind.signal : undefined),
        ),
      );
    } finally {
      this.active.forget(attempt);
      cancellation?.removeEventListener('abort', cancel);
    }
  }

  private adopt(worker: Worker, processor: FoundProcessor, handle: JobHandler): void {
    this.active.workers.add(worker);
    if (processor.isRequestScoped) replaceHandler(worker, processor, handle);
    guardConnections(worker);
    followCancellations(worker, this.active.attempts);
    this.recovery.adopt(worker, processor);
    worker.on('failed', (job, error) => {
      if (!job) return;
      const instance = async (): Promise<object> =>
        processor.isRequestScoped ? (await buildForJob(processor, job)).host : processor.instance;
      const handler = processor.handlerOf(job.name);
      const reported = this.outcome.afterFailedEvent(handler, instance, job, error);
      this.active.track(reported.then(() => this.turns.leave(job, 'failed')));
    });
    worker.on('completed', (job) => {
      if (envelopeOf(job).turn) this.active.track(this.turns.leave(job, 'ended'));
    });
  }
}

/** Explorers and `Reflector` read what decorators have put on the method from the instance. */
function inPlaceOf(method: JobHandler, wrapper: JobHandler): JobHandler {
  for (const key of Reflect.getMetadataKeys(method))
    Reflect.defineMetadata(key, Reflect.getMetadata(key, method), wrapper);
  return Object.defineProperty(Object.assign(wrapper, method), 'name', { value: method.name });
}

async function buildForJob(
  { moduleRef, token }: FoundProcessor,
  job: Job,
): Promise<{ host: Host; contextId: ContextId }> {
  const contextId = ContextIdFactory.getByRequest(job);
  moduleRef.registerRequestByContextId(job, contextId);
  return {
    host: await moduleRef.resolve<unknown, Host>(token, contextId, { strict: true }),
    contextId,
  };
}
