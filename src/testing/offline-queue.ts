import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { FlowProducer, Job, type JobsOptions, Queue } from 'bullmq';
import { quote } from '../common/errors.js';
import { currentInlineJob } from './observer.js';
import type { EnqueuedJob } from './testing.types.js';

export interface QueueSettings {
  name?: string;
  prefix?: string;
  defaultJobOptions?: JobsOptions;
}

const done = (): Promise<void> => Promise.resolve();

/** Applications call these while they boot and shut down, so they succeed and do nothing. */
const HARMLESS = Object.fromEntries(
  [
    ...['close', 'disconnect', 'waitUntilReady', 'pause', 'resume', 'getJob'],
    ...['upsertJobScheduler', 'removeJobScheduler', 'setGlobalConcurrency', 'setGlobalRateLimit'],
  ].map((method) => [method, done]),
);

/** A `Queue` whose constructor, which would connect, has never run. */
export function offlineQueue(name: string, settings: QueueSettings = {}): Queue {
  const queue = withoutConnection<Queue>(Queue.prototype, `The queue ${quote(name)}`);
  const qualifiedName = `${settings.prefix ?? 'bull'}:${name}`;
  const add = (jobName: string, data: unknown, opts?: JobsOptions): Job => {
    const job = enqueued(queue, jobName, data, opts);
    currentInlineJob.getStore()?.onAdd(job);
    return new Job(queue, jobName, job.data, job.opts, job.opts.jobId);
  };
  return Object.assign(queue, HARMLESS, {
    name,
    qualifiedName,
    opts: settings,
    jobsOpts: settings.defaultJobOptions ?? {},
    libName: 'bullmq',
    keys: {},
    toKey: (type: string) => `${qualifiedName}:${type}`,
    isPaused: () => Promise.resolve(false),
    add: (...job: Parameters<typeof add>) => done().then(() => add(...job)),
    addBulk: (jobs: Omit<EnqueuedJob, 'queue'>[]) =>
      done().then(() => jobs.map((job) => add(job.name, job.data, job.opts))),
  });
}

export function offlineFlowProducer(): FlowProducer {
  const refuse = (): Promise<never> => Promise.reject(offline('A FlowProducer'));
  return Object.assign(withoutConnection<FlowProducer>(FlowProducer.prototype, 'A FlowProducer'), {
    add: refuse,
    addBulk: refuse,
    close: done,
    disconnect: done,
    waitUntilReady: done,
  });
}

/** The job as the queue would keep it. */
export function enqueued(
  queue: Queue,
  name: string,
  data: unknown,
  given: JobsOptions = {},
): EnqueuedJob {
  const { jobId = `test-${randomUUID()}`, timestamp = Date.now() } = given;
  const opts = { ...queue.defaultJobOptions, ...given, jobId, timestamp };
  return { queue: queue.name, name, data: throughJson(data ?? {}), opts: throughJson(opts) };
}

export function throughJson<T>(value: T): T {
  return JSON.parse(JSON.stringify(value) ?? 'null') as T;
}

/** Whatever is not overridden ends up at `backend` in BullMQ 6, and at `client` in BullMQ 5. */
function withoutConnection<T extends object>(prototype: object, subject: string): T {
  const refuse = (): Promise<never> => Promise.reject(offline(subject));
  const client = { then: (_: unknown, reject: (error: Error) => void) => reject(offline(subject)) };
  const backend = new Proxy({}, { get: (_, key) => (key === 'then' ? undefined : refuse) });
  const instance = Object.create(prototype, {
    backend: { value: backend },
    scripts: { value: backend },
    client: { value: client },
    redisVersion: { value: '7.0.0' },
    databaseType: { value: 'redis' },
  }) as T;
  return Object.assign(instance, new EventEmitter());
}

function offline(subject: string): Error {
  return new Error(
    `${subject} is offline under JobTestingModule, and this call needs a server. Override its ` +
      'provider, or test this with a real queue.',
  );
}
