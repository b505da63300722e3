import { Injectable } from '@nestjs/common';
import { Postponement } from '../common/control-errors.js';
import { type Duration, toMilliseconds } from '../common/duration.js';
import { show, toError } from '../common/errors.js';
import { checkArray, checkBoolean, checkFunction, checkKeys } from '../common/option-checks.js';
import { ignore } from '../common/waiting.js';
import { checkIsolation } from '../transactions/isolation.js';
import { runLoop } from './for-each.js';
import { JobAwaiter } from './job-awaiter.js';
import { RunContext } from './run-context.js';
import type { Operation } from './run-log.js';
import { StepRunner } from './step-runner.js';
import type { Entry } from './step.store.js';
import type { WorkflowRun } from './workflow-run.js';
import { WorkflowUsageError } from './workflow.errors.js';
import type { AwaitedJob, ItemContext, Items, StepContext, StepOptions } from './workflow.types.js';

/** The steps of an `@Acidic` handler. Steps run one at a time, and each has a name of its own. */
@Injectable()
export class WorkflowService {
  /** @internal */
  constructor(
    private readonly context: RunContext,
    private readonly runner: StepRunner,
    private readonly awaiter: JobAwaiter,
  ) {}

  /**
   * Commits the writes of `fn` and its result in one transaction. On a retry, a finished step
   * returns its stored result and `fn` is not called.
   */
  step<T>(
    name: string,
    fn: (context: StepContext) => T | PromiseLike<T>,
    options: StepOptions = {},
  ): Promise<T> {
    return this.perform('step', name, async (run, [done]) => {
      checkArguments(run, name, () => checkStep(fn, options));
      if (done) return run.env.results.decode<T>(done.value);
      return this.runner.runFunction(run, { kind: 'step', name, options }, fn);
    });
  }

  /**
   * Runs `fn` as a step for each item in turn, and resolves to the results. The items are stored
   * when first seen, and a retry goes on at the one that failed.
   */
  forEach<T, R>(
    name: string,
    items: Items<T>,
    fn: (item: T, context: ItemContext) => R | PromiseLike<R>,
    options: StepOptions = {},
  ): Promise<R[]> {
    return this.perform('forEach', name, (run, recorded) => {
      checkArguments(run, name, () => checkStep(fn, options));
      return runLoop(this.runner, run, { name, items, fn, options }, recorded);
    });
  }

  /**
   * Stages the jobs once, pauses the run until all have ended, and resolves to their results in
   * order. The handler then runs again from the top, replaying its steps.
   *
   * @throws AwaitedJobFailedError if one of them failed for good.
   */
  awaitJobs<Results extends unknown[] = unknown[]>(
    name: string,
    jobs: readonly AwaitedJob[],
  ): Promise<Results> {
    return this.perform('awaitJobs', name, (run, recorded) => {
      checkArguments(run, name, () => checkArray('The list of jobs', jobs));
      return this.awaiter.await({ run, name, jobs }, recorded) as Promise<Results>;
    });
  }

  /**
   * Pauses the run, holding no worker, lock or connection. The deadline is stored when first
   * reached. The handler then runs again from the top, replaying its steps.
   */
  sleep(name: string, duration: Duration): Promise<void> {
    return this.perform('sleep', name, async (run, [stored]) => {
      const deadline = stored
        ? run.env.results.decode<Date>(stored.value)
        : await this.runner.runFunction(run, { kind: 'sleep', name, options: {} }, () => {
            return new Date(
              Date.now() + checkArguments(run, name, () => toMilliseconds('duration', duration)),
            );
          });
      const left = deadline.getTime() - Date.now();
      // Later entries show that the sleep is over, whatever this machine's clock says.
      if (left <= 0 || run.log.isReplaying || run.probe?.skipsSleep(name)) return;
      await run.pause(new Postponement(left));
    });
  }

  private perform<T>(
    operation: Operation,
    name: string,
    body: (run: WorkflowRun, recorded: Entry[]) => Promise<T>,
  ): Promise<T> {
    const run = this.context.run.get();
    if (!run) {
      const message = `WorkflowService.${operation}(${show(name)}) was called outside an @Acidic job. Put @Acidic() on the processor.`;
      return Promise.reject(new WorkflowUsageError(message));
    }
    const result = run.perform(operation, name, (recorded) => body(run, recorded));
    // A step that nobody awaits fails its job. It must not also crash the process.
    result.catch(ignore);
    return result;
  }
}

function checkArguments<T>(run: WorkflowRun, name: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    const message = `${run.env.processor}, step ${show(name)}: ${toError(error).message}`;
    return run.interrupt(new WorkflowUsageError(message));
  }
}

function checkStep(fn: unknown, options: StepOptions): void {
  checkFunction('The work of a step', fn);
  checkKeys('A step', options, ['transaction', 'isolation']);
  const inTransaction = checkBoolean('The option transaction', options.transaction ?? true);
  if (checkIsolation(options.isolation) && !inTransaction) {
    throw new TypeError('A step with transaction: false has no isolation. Leave one of them out.');
  }
}
