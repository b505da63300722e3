import { Injectable, Logger } from '@nestjs/common';
import type { Job } from 'bullmq';
import { applyRetryDecision, checkJobLock } from '../jobs/bullmq/attempt-outcome.js';
import { isControlError } from '../jobs/control-errors.js';
import type { AttemptOutcome, Handler, JobAttempt, Stage } from '../jobs/job-attempt.js';
import { FailureNotifier } from '../retries/failure-notifier.js';
import type { JobFailure } from '../retries/retry.decorators.js';
import { describeError, quote, toStorableError } from '../support/errors.js';
import { acidicMetadata } from '../workflows/acidic.decorator.js';
import { fitToQueue } from '../workflows/queue-result.js';
import { RunRecorder } from '../workflows/run-recorder.js';
import { EndKeeper } from './end-keeper.js';
import { UndoStage } from './undo.stage.js';

/** The outermost stage: works out what becomes of the job, and tells everyone before BullMQ hears. */
@Injectable()
export class OutcomeStage {
  private readonly logger = new Logger('JobContracts');
  /** BullMQ makes a new Job for each attempt. */
  private readonly reported = new WeakMap<Job, JobFailure['outcome']>();

  constructor(
    private readonly notifier: FailureNotifier,
    private readonly recorder: RunRecorder,
    private readonly undo: UndoStage,
    private readonly ends: EndKeeper,
  ) {}

  stageFor(processor: Handler): Stage {
    const { type } = processor;
    const isAcidic = acidicMetadata.nearest(processor) !== undefined;
    const hasHooks = this.notifier.hasHooks(type);
    return async (attempt, next) => {
      let result: unknown;
      try {
        result = await next();
      } catch (thrown) {
        if (isControlError(thrown)) {
          await announce(attempt, 'postponed');
          throw thrown;
        }
        const error = toStorableError(thrown);
        const outcome = applyRetryDecision(attempt, error);
        const matters = hasHooks || (isAcidic && outcome === 'failed');
        if (matters && (await checkJobLock(attempt)) !== 'held') {
          // Should BullMQ accept the failure after all, its `failed` event reports it.
          await announce(attempt, 'retrying');
          throw error;
        }
        await this.ends.beforeJob(attempt, this.record(processor, attempt, outcome, error));
        await this.report(processor, () => attempt.processor, { job: attempt.job, error, outcome });
        throw error;
      }
      const { job, disposal, absorbedError: error } = attempt;
      const outcome = disposal ?? 'completed';
      if (attempt.outcomeListeners.length > 0 || error)
        await this.ends.beforeJob(attempt, this.record(processor, attempt, outcome, error));
      if (error)
        await this.notifier.attemptFailed({
          job,
          error,
          outcome: disposal === 'moved' ? 'retrying' : 'discarded',
        });
      return isAcidic ? fitToQueue(result, processor.name, job) : result;
    };
  }

  /**
   * For the worker's `failed` event. BullMQ also fails jobs that the pipeline never saw, such as
   * one that stalled too often, and ones whose backoff strategy gives up.
   */
  async afterFailedEvent(
    processor: Handler,
    instance: () => object | Promise<object>,
    job: Job,
    error: Error,
  ): Promise<void> {
    const outcome = job.finishedOn ? 'failed' : 'retrying';
    const reported = this.reported.get(job);
    const isNews = outcome === 'failed' && reported !== 'failed';
    if (isNews && (await this.undo.leaveToStandIn(processor, job, error))) return;
    if (isNews)
      await this.ends
        .afterJob(() => this.recorder.abandon(processor, { job }, error))
        .catch((problem: unknown) => this.warn(job, problem));
    const failure: JobFailure = { job, error, outcome };
    if (!reported) await this.report(processor, instance, failure);
    else if (isNews) await this.notifier.failedForGood(processor.type, instance, failure);
  }

  private async record(
    processor: Handler,
    attempt: JobAttempt,
    outcome: AttemptOutcome,
    error: Error | undefined,
  ): Promise<void> {
    await announce(attempt, outcome);
    if (!error || (outcome !== 'failed' && outcome !== 'discarded')) return;
    await this.recorder.abandon(processor, attempt, error, outcome).catch((problem: unknown) => {
      if (this.ends.waitsOut(problem)) throw problem;
      this.warn(attempt.job, problem);
    });
  }

  private async report(
    processor: Handler,
    instance: () => object | Promise<object>,
    failure: JobFailure,
  ): Promise<void> {
    this.reported.set(failure.job, failure.outcome);
    await this.notifier.attemptFailed(failure);
    if (failure.outcome === 'failed')
      await this.notifier.failedForGood(processor.type, instance, failure);
  }

  private warn({ id = '' }: Job, problem: unknown): void {
    this.logger.warn(
      `The run of job ${quote(id)} could not be marked as failed: ${describeError(problem)}`,
    );
  }
}

/** Each listener hears once. Those behind one that rejects are left, to hear that the job comes back. */
async function announce({ outcomeListeners }: JobAttempt, outcome: AttemptOutcome): Promise<void> {
  while (outcomeListeners.length > 0) await outcomeListeners.shift()?.(outcome);
}
