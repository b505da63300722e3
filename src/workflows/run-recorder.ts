import { Injectable, Logger } from '@nestjs/common';
import type { Job } from 'bullmq';
import { JobContractsEvents } from '../jobs/events.js';
import type { AttemptedRun, Handler } from '../jobs/job-attempt.js';
import { referenceTo } from '../jobs/job-envelope.js';
import { isTurnedAway } from '../jobs/job.errors.js';
import { RecoverySettings } from '../jobs/recovery.options.js';
import { UNFINISHED_STATES } from '../jobs/run-states.js';
import { RunKeys } from '../runs/run-key.js';
import {
  WorkflowChangedError,
  WorkflowUsageError,
  WriteOutsideStepError,
} from '../runs/run.errors.js';
import { RunStore, type Stop } from '../runs/store/run.store.js';
import { describeError } from '../support/errors.js';
import { outageOf } from '../support/outages.js';
import { acidicMetadata } from './acidic.decorator.js';
import type { WorkflowRun } from './workflow-run.js';

const MISTAKES = [WorkflowUsageError, WorkflowChangedError, WriteOutsideStepError];

/** Records why a run has stopped, and tells listeners of its states. */
@Injectable()
export class RunRecorder {
  private readonly logger = new Logger('WorkflowService');

  constructor(
    private readonly recovery: RecoverySettings,
    private readonly keys: RunKeys,
    private readonly runs: RunStore,
    private readonly events: JobContractsEvents,
  ) {}

  /** Marks the run of a job that has ended for good, if its own attempt could not. */
  async abandon(
    processor: Handler,
    { job, run }: { job: Job; run?: AttemptedRun },
    error: Error,
    state: 'failed' | 'discarded' = 'failed',
  ): Promise<void> {
    const options = acidicMetadata.nearest(processor);
    if (!options || isTurnedAway(error)) return;
    // A mistake in the code would otherwise show only in the failed job.
    if (state === 'failed' && MISTAKES.some((mistake) => error instanceof mistake))
      this.logger.error(describeError(error));
    // If a needless write met an outage, the job would come back for a try too many.
    if (error instanceof WorkflowUsageError || run?.isEndRecorded) return;
    const { runId } = this.keys.of(job, options.uniqueBy, processor.name);
    if (await this.runs.abandon(runId, job, { state, error }))
      this.emit(job, runId, { state, error });
  }

  /** Best effort while a job comes back for the run. Its end must be on record, so then an outage rejects. */
  async stop({ attempt, opened, log }: WorkflowRun, stop: Stop): Promise<void> {
    const details = { place: log.frontier.place, isUndoing: attempt.isUndoing, ...stop };
    const isEnd = !UNFINISHED_STATES.includes(stop.state);
    try {
      if (!(await this.runs.stop(opened.runId, opened.attempt, details))) return;
      opened.isEndRecorded = isEnd;
      this.emit(attempt.job, opened.runId, stop);
    } catch (error) {
      if (this.recovery.isOn && outageOf(error) && isEnd) throw error;
      this.logger.warn(
        `The run ${opened.runId} could not be marked as ${stop.state}: ${describeError(error)}`,
      );
    }
  }

  emit(job: Job, runId: string, { state, error }: Stop): void {
    if (!this.events.isHeard('run')) return;
    this.events.emit('run', { ...referenceTo(job), runId, state, error });
  }
}
