import { Injectable } from '@nestjs/common';
import type { Job } from 'bullmq';
import { retryDelayOf } from '../jobs/bullmq/attempt-outcome.js';
import { isControlError, Postponement, Setback } from '../jobs/control-errors.js';
import type { RunState } from '../jobs/events.js';
import type { AttemptOutcome, JobAttempt, Next, Handler, Stage } from '../jobs/job-attempt.js';
import { RecoverySettings } from '../jobs/recovery.options.js';
import { FailureCodec } from '../runs/codec/failure-codec.js';
import { ResultCodec } from '../runs/codec/result-codec.js';
import { RunKeys } from '../runs/run-key.js';
import { WorkflowUsageError } from '../runs/run.errors.js';
import { StepViews } from '../runs/step-views.js';
import { StepStore } from '../runs/store/step.store.js';
import { Database } from '../schema/database.js';
import { isPassing } from '../schema/failures.js';
import { around } from '../support/around.js';
import { toError } from '../support/errors.js';
import { outageOf } from '../support/outages.js';
import { backoff } from '../support/waiting.js';
import { WarnOnce } from '../support/warn-once.js';
import { AmbientTransactions } from '../transactions/ambient-transactions.js';
import { acidicMetadata } from './acidic.decorator.js';
import { HandBack } from './change/hand-back.js';
import { RunCancellation } from './run-cancellation.js';
import { RunContext } from './run-context.js';
import { RunLog, Superseded } from './run-log.js';
import { RunOpener } from './run-opener.js';
import { RunRecorder } from './run-recorder.js';
import type { Undoer } from './undo/undoer.js';
import { type AcidicProcessor, WorkflowRun } from './workflow-run.js';

/** With recovery off, how often a run may lose its lock before that counts as a failure of its job. */
const FREE_LOCK_LOSSES = 10;
/** How often a handler runs before a conflict of its own transaction counts, as in a step. */
const MAX_CONFLICT_TRIES = 10;

const STATE_AFTER_ERROR: Record<AttemptOutcome, RunState> = {
  retrying: 'retrying',
  postponed: 'retrying',
  moved: 'retrying',
  discarded: 'discarded',
  failed: 'failed',
  // An interceptor swallowed the error, so no job will come back for the run.
  completed: 'failed',
};

/** `@Acidic`: takes the run's lock, opens the run, and commits or records the end of the attempt. */
@Injectable()
export class AcidicStage {
  private readonly warnings = new WarnOnce();

  constructor(
    private readonly transactions: AmbientTransactions,
    private readonly database: Database,
    private readonly recovery: RecoverySettings,
    private readonly keys: RunKeys,
    private readonly opener: RunOpener,
    private readonly recorder: RunRecorder,
    private readonly steps: StepStore,
    private readonly results: ResultCodec,
    private readonly views: StepViews,
    private readonly context: RunContext,
  ) {}

  /** With `undoer`, the stage opens the run to undo it. */
  stageFor(handler: Handler, undoer?: Undoer): Stage | undefined {
    const processor = this.processorOf(handler);
    return processor && ((attempt, next) => this.runLocked(processor, attempt, next, undoer));
  }

  processorOf(handler: Handler): AcidicProcessor | undefined {
    const options = acidicMetadata.nearest(handler);
    if (!options) return undefined;
    const failures = new FailureCodec(this.results, handler.name, options.errors);
    return { ...options, name: handler.name, schema: this.database.schemaName, failures };
  }

  private async runLocked(
    processor: AcidicProcessor,
    attempt: JobAttempt,
    next: Next,
    undoer: Undoer | undefined,
  ): Promise<unknown> {
    const { job, fence } = attempt;
    if (processor.uniqueBy === 'jobData') refuseDataUpdates(job, processor.name);
    const key = this.keys.of(job, processor.uniqueBy, processor.name);
    attempt.interruptible = true;
    let run: WorkflowRun | undefined;
    // All jobs of a process share the lock's connection, and its loss is the fault of none.
    const onLost = (error: Error): void => {
      const isFree =
        this.recovery.isOn || (run?.opened.attempt ?? 0) <= job.attemptsMade + FREE_LOCK_LOSSES;
      fence.close(isFree ? new Setback(error, 500) : error);
    };
    const { lock, isNew } = await this.opener.take(key, job, onLost);
    try {
      const { runId } = key;
      const opened = isNew
        ? { runId, attempt: 1, recorded: [] }
        : await this.opener.resume(key, attempt, undoer !== undefined);
      if (!('runId' in opened)) return opened.result && this.results.decode(opened.result);
      attempt.run = opened;
      const log = new RunLog(opened, processor.name, this.steps, this.views, this.results);
      run = new WorkflowRun(processor, attempt, log, this.results, this.transactions);
      return await this.execute(run, next, undoer);
    } catch (error) {
      // The job may be back at once, and should not find its own lock.
      await lock.release();
      throw error;
    } finally {
      // The run has ended, so its unlock can travel with the next job's lock.
      lock.mayLinger = true;
      void lock.release();
    }
  }

  private async execute(run: WorkflowRun, next: Next, undoer?: Undoer): Promise<unknown> {
    const { job } = run.attempt;
    const { runId } = run.opened;
    this.recorder.emit(job, runId, { state: 'running' });
    this.steps.activeRuns++;
    run.opened.cancellation = new RunCancellation(runId, run.attempt.fence, undoer !== undefined);
    try {
      const handler = (): Promise<unknown> => run.enter(() => this.context.run(run, next));
      if (undoer) {
        await undoer.undo(run, handler);
        run.opened.isUndone = true;
        return undefined;
      }
      const result = await handler();
      const stored = await run.finish(result);
      this.recorder.emit(job, runId, { state: 'completed' });
      return stored;
    } catch (thrown) {
      const step = run.currentStep;
      const outage = this.recovery.isOn ? afterOutage(run, thrown) : undefined;
      const ended = await run.abandon(outage ?? afterConflict(run, thrown) ?? thrown);
      // Clearing up may have met the same outage.
      const error = outage ?? ended;
      if (error instanceof Setback) {
        // An outage is recorded once it is over.
        if (!this.recovery.isOn || !outageOf(error.reason))
          await this.recorder.stop(run, { state: 'retrying', step, error: error.reason });
      } else if (!isControlError(error)) {
        run.opened.failure = { error: toError(error), step };
        // The stage that began the undoing records its end.
        if (undoer) throw error;
        // Whether this is the end of the run is for breach handlers and retry rules to say.
        run.attempt.outcomeListeners.push((outcome) =>
          this.recorder.stop(run, {
            state: STATE_AFTER_ERROR[outcome],
            step,
            error: toError(error),
            delay: outcome === 'moved' ? moveDelayOf(run.attempt) : retryDelayOf(job),
          }),
        );
      } else if (error instanceof HandBack) {
        this.warnings.warn(error.message, run.processor.name);
        await this.recorder.stop(run, error.stop);
      } else if (!(error instanceof Superseded) || run.opened.isUndoable) {
        const delay =
          error instanceof Postponement
            ? error.delay
            : toError(error).name === 'DelayedError'
              ? job.delay
              : 0;
        await this.recorder.stop(run, { state: 'waiting', step, delay });
      }
      throw error;
    } finally {
      this.steps.activeRuns--;
      run.opened.cancellation = undefined;
    }
  }
}

/** A retry rule may move a job with a wait. A breach handler moves it with none. */
function moveDelayOf({ retry }: JobAttempt): number {
  return typeof retry === 'object' ? retry.delay : 0;
}

/** Set if the attempt ended because a server was away, also if the handler has hidden that error. */
function afterOutage(run: WorkflowRun, thrown: unknown): Setback | undefined {
  if (isControlError(thrown)) return undefined;
  const outage = outageOf(thrown) ? thrown : run.handlerTransaction.current().transaction.outage;
  return outage ? new Setback(toError(outage), 0) : undefined;
}

/** Set if the handler's own transaction lost to another, and has tries left. A step has had its own. */
function afterConflict(run: WorkflowRun, thrown: unknown): Setback | undefined {
  const { job, fence } = run.attempt;
  if (isControlError(thrown) || (fence.reason && fence.reason !== thrown)) return undefined;
  const { transaction } = run.handlerTransaction.current();
  // The transaction's own failure counts too, since the handler may have wrapped or swallowed it.
  const conflict = transaction.hasBegun && [thrown, transaction.failure].find(isPassing);
  // The run also counts the attempts before a retry by hand, and the job also counts its pauses.
  const tries = Math.min(run.opened.attempt, job.attemptsStarted) - job.attemptsMade;
  if (!conflict || tries >= MAX_CONFLICT_TRIES) return undefined;
  return new Setback(toError(conflict), backoff(Math.max(tries, 1), 10, 500));
}

/** The retry would have another key, and so repeat the steps. */
function refuseDataUpdates(job: Job, processor: string): void {
  const message = `${processor} is unique by jobData, so its jobs cannot change their data. Keep the value in a step.`;
  around(job, 'updateData', () => () => Promise.reject(new WorkflowUsageError(message)));
}
