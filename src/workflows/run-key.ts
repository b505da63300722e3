import type { Job } from 'bullmq';
import { canonicalJson, canonicalKey, digest } from '../common/digest.js';
import { envelopeOf, originOf } from '../common/job-envelope.js';
import type { AcidicOptions } from './acidic.decorator.js';
import { WorkflowUsageError } from './workflow.errors.js';

export interface RunKey {
  runId: string;
  /** What the user's function gave, as canonical JSON. */
  custom?: string;
}

/** Stored runs are found by these ids, so the way they are made must never change. */
export function runKeyOf(job: Job, uniqueBy: AcidicOptions['uniqueBy'], processor: string): RunKey {
  const { runId } = envelopeOf(job);
  if (runId) return { runId };
  // The queue that it was first added to, so that a run keeps its steps when its job moves.
  const { queue, id, timestamp } = originOf(job);
  if (typeof uniqueBy === 'function') {
    const custom = canonicalKey(
      uniqueBy(job),
      (problem) =>
        new WorkflowUsageError(
          `uniqueBy of ${processor} gave ${problem}, which would make different jobs the same. ` +
            'Return a value, an array or an object that identifies the work.',
        ),
    );
    return { runId: digest('run', queue, job.name, 'custom', custom), custom };
  }
  return uniqueBy === 'jobData'
    ? { runId: digest('run', queue, job.name, 'jobData', canonicalJson(job.data)) }
    : { runId: digest('run', queue, job.name, 'jobId', id, timestamp) };
}

/** Other systems remember these, so they must never change either. */
export function idempotencyKeyOf(runId: string, step: string, item?: number): string {
  return item === undefined ? digest('step', runId, step) : digest('item', runId, step, item);
}

export function runLockKey(runId: string): string {
  return `job-contracts:run:${runId}`;
}
