import { Processor, WorkerHost } from '@nestjs/bullmq';
import type { Type } from '@nestjs/common';
import type { Job, JobsOptions, WorkerOptions } from 'bullmq';
import type { ContractBreach, JobContractsOptions, JobFailure } from '../../src/index.js';
import { type AppOptions, startApp, type TestApp } from '../support/index.js';

export interface Script {
  process?(job: Job, signal: AbortSignal, token: string): unknown;
  onBreach?(breach: ContractBreach): unknown;
}

/** What happened to one job, on whichever queues it ran. */
export interface Record extends Script {
  /** The queue of each call of `process`. */
  runs: string[];
  breaches: ContractBreach[];
  failures: JobFailure[];
}

const records: Record[] = [];
const recordOf = (job: Job): Record | undefined => records[job.data.script];

/** Does what each job's script says, so that many tests can share one application. */
export class Scripted extends WorkerHost {
  async process(job: Job, token?: string, signal?: AbortSignal): Promise<unknown> {
    recordOf(job)?.runs.push(job.queueName);
    return recordOf(job)?.process?.(job, signal as AbortSignal, token as string);
  }
}

/** The options that report to a job's record. */
export const recording: JobContractsOptions = {
  onBreach(breach) {
    recordOf(breach.job)?.breaches.push(breach);
    return recordOf(breach.job)?.onBreach?.(breach);
  },
  onError: (failure) => recordOf(failure.job)?.failures.push(failure),
};

/** A scripted processor with these class decorators, as if written from top to bottom. */
export function processorOf(
  queue: string,
  decorators: ClassDecorator[] = [],
  options: Partial<WorkerOptions> = {},
): Type<Scripted> {
  class TestProcessor extends Scripted {}
  Reflect.decorate([Processor(queue, options), ...decorators], TestProcessor);
  return TestProcessor;
}

/** Starts an application with a queue and a scripted processor for each entry. */
export function startScripted(
  processors: { [queue: string]: ClassDecorator[] },
  settings: AppOptions & { worker?: Partial<WorkerOptions> } = {},
): Promise<TestApp> {
  return startApp({
    ...settings,
    queues: [...Object.keys(processors), ...(settings.queues ?? [])],
    options: { ...recording, ...settings.options },
    providers: [
      ...Object.entries(processors).map(([queue, decorators]) =>
        processorOf(queue, decorators, settings.worker),
      ),
      ...(settings.providers ?? []),
    ],
  });
}

export type Options = JobsOptions & { name?: string; data?: object };

export function scripted(script: Script | Script['process'] = {}) {
  const given = typeof script === 'function' ? { process: script } : script;
  const record: Record = { ...given, runs: [], breaches: [], failures: [] };
  return { record, data: { script: records.push(record) - 1 } };
}

export async function add(
  app: TestApp,
  queue: string,
  script?: Script | Script['process'],
  { name = 'job', data: extra, ...options }: Options = {},
) {
  const { record, data } = scripted(script);
  const job = await app.queue(queue).add(name, { ...extra, ...data }, options);
  const settled = async () => {
    const ended = await app.settled(job);
    const { state, returnvalue, failedReason, attemptsMade } = ended;
    return { ...record, job: ended, state, returnvalue, failedReason, attemptsMade };
  };
  return { ...record, job, settled };
}

export async function run(...args: Parameters<typeof add>) {
  return (await add(...args)).settled();
}

export function aborted(signal: AbortSignal): Promise<unknown> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve(signal.reason);
    signal.addEventListener('abort', () => resolve(signal.reason));
  });
}

export const forever = () => new Promise<never>(() => {});
