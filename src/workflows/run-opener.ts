import { Injectable } from '@nestjs/common';
import type { Job } from 'bullmq';
import { Admission } from '../jobs/admission.js';
import { schedulerOf } from '../jobs/bullmq/scheduler.store.js';
import { Postponement, UndoPending } from '../jobs/control-errors.js';
import type { AttemptedRun, JobAttempt } from '../jobs/job-attempt.js';
import { identityOf, originOf } from '../jobs/job-envelope.js';
import { Lease } from '../locks/lease.js';
import { Presence } from '../locks/session/presence.js';
import { SessionLocks } from '../locks/session/session-locks.js';
import { RunCrashes, SHARED_FAULT } from '../runs/run-crashes.js';
import type { StoredRunError } from '../runs/run-error.js';
import { type RunKey, runLockKey } from '../runs/run-key.js';
import { IdempotencyKeyMismatchError, RunCancelledError } from '../runs/run.errors.js';
import { type ExistingRun, RunStore } from '../runs/store/run.store.js';
import { type Entry, StepStore } from '../runs/store/step.store.js';
import { canonicalJson } from '../support/digest.js';
import { quote } from '../support/errors.js';
import { backoff } from '../support/waiting.js';
import { WarnOnce } from '../support/warn-once.js';
import { type LastStop, lastStopOf } from './change/frontier.js';

/** Short enough for a duplicate to go on soon after a worker is lost. */
const MAX_BUSY_DELAY_MS = 2000;

export interface OpenedRun extends AttemptedRun {
  recorded: Entry[];
  lastError?: StoredRunError;
  /** Missing on a new run. */
  lastStop?: LastStop;
  /** Set on the last try of a run that keeps crashing. A commit clears it. */
  onCommit?: () => void;
}

/** Starts a run, or finds out how far it has come. */
@Injectable()
export class RunOpener {
  private readonly warnings = new WarnOnce();
  /** The runs that are being taken. A duplicate's row might overtake that of the job with the lock. */
  private readonly taking = new Set<string>();

  constructor(
    private readonly locks: SessionLocks,
    private readonly presence: Presence,
    private readonly runs: RunStore,
    private readonly steps: StepStore,
    private readonly crashes: RunCrashes,
    private readonly admission: Admission,
  ) {}

  /** Asks for the run's lock and writes its row at the same time, on their two connections. */
  async take(
    key: RunKey,
    job: Job,
    onLost: (error: Error) => void,
  ): Promise<{ lock: Lease; isNew: boolean }> {
    if (this.taking.has(key.runId)) throw whileBusy(job);
    this.taking.add(key.runId);
    const locking = this.locks.tryHold(runLockKey(key.runId), onLost);
    try {
      const [lock, isNew] = await Promise.all([locking, this.runs.insert(key, job)]);
      if (lock) return { lock, isNew };
    } catch (error) {
      await (await locking.catch(() => null))?.release();
      throw error;
    } finally {
      this.taking.delete(key.runId);
    }
    throw whileBusy(job);
  }

  /** For a run that is not new. Resolves to its result, if any, where there is nothing left to do. */
  async resume(
    key: RunKey,
    { job, outcomeListeners }: JobAttempt,
    toUndo: boolean,
  ): Promise<OpenedRun | { result?: string }> {
    const { runId } = key;
    let existing = await this.runs.find(runId);
    if (existing && (await this.recordCrash(existing, job))) existing = await this.runs.find(runId);
    if (existing && !toUndo && !isOwnJob(existing, job)) {
      this.warnOfSharedTicks(key, job);
      // The run's own job may have changed its data with `updateData`.
      if (key.custom !== undefined) checkSameData(existing, job, runId);
    }
    // Release 0.1.0 marks a run as cancelled in the middle of its undoing.
    const isOpen =
      existing &&
      (existing.undo === 'running' || !['completed', 'cancelled'].includes(existing.state));
    if (existing?.undo && !toUndo) throw new UndoPending();
    if (toUndo && !(isOpen && ['running', 'failed'].includes(existing?.undo ?? ''))) return {};
    const isLastTry = existing && isOpen && (await this.crashes.isLastTry(existing, job));
    const onCommit = isLastTry ? await this.admission.isolate() : undefined;
    if (onCommit) outcomeListeners.unshift(() => Promise.resolve(onCommit()));
    // A duplicate in another process wrote the row, and this job got the lock.
    const isUnstarted =
      existing?.state === 'running' &&
      existing.attempts === 1 &&
      ![null, this.presence.id].includes(existing.owner);
    const lastStop = existing && lastStopOf(existing, isUnstarted);
    const attempt = await this.runs.resume(runId, job, { isUnstarted, toUndo });
    const recorded = await (attempt ? this.steps.load(runId) : this.steps.loadLast(runId));
    const last = recorded.at(-1);
    if (last?.kind === 'end') {
      // Its row was lost in a crash of Postgres before its first commit, and has been written anew.
      if (attempt) await this.runs.stop(runId, attempt, { state: 'completed' });
      return { result: last.value };
    }
    if (!toUndo && recorded.some(({ kind }) => kind === 'undoing')) throw new UndoPending();
    if (
      !toUndo &&
      (existing?.state === 'cancelled' || recorded.some(({ kind }) => kind === 'cancel'))
    ) {
      throw new RunCancelledError(`The run ${runId} was cancelled.`);
    }
    // It was purged or cancelled between these statements.
    if (!existing || !attempt) throw new Postponement(0);
    const lastError = JSON.parse(existing.lastError ?? 'null') as StoredRunError | null;
    const opened = { runId, attempt, recorded, lastStop, onCommit };
    return { ...opened, lastError: lastError ?? undefined, isNewJob: existing.jobId !== job.id };
  }

  /** Resolves to whether the attempt before this one ended without a word. */
  private async recordCrash(run: ExistingRun, job: Job): Promise<boolean> {
    if (!this.presence.id || !run.owner || run.state === 'completed') return false;
    const isGone = (await this.presence.goneAmong([run.owner])).size > 0;
    if (!isGone && !isOwnJob(run, job)) return false;
    await this.crashes.record(
      run,
      isGone
        ? { cause: 'worker-lost', weight: 1 }
        : { cause: 'connection-lost', weight: SHARED_FAULT },
    );
    return true;
  }

  private warnOfSharedTicks({ runId, sharedBy }: RunKey, job: Job): void {
    // A tick that has moved to another queue names its scheduler only in the id of its origin.
    const scheduler = job.repeatJobKey ?? schedulerOf(originOf(job).id);
    if (!sharedBy || scheduler === undefined) return;
    const { processor, uniqueBy } = sharedBy;
    const cause = uniqueBy === 'jobData' ? `uniqueBy: 'jobData'` : 'its uniqueBy function';
    this.warnings.warn(
      `A tick of the job scheduler ${quote(scheduler)} on the queue ${quote(job.queueName)} is a ` +
        `duplicate to ${processor}: ${cause} gives it the key of an earlier job (run ${runId}). ` +
        'Such ticks do no work of their own until that run is purged. To run on every tick, use ' +
        `uniqueBy: 'jobId', or put job.id in the key.`,
      job.queueName,
    );
  }
}

function whileBusy(job: Job): Postponement {
  return new Postponement(backoff(job.attemptsStarted, 100, MAX_BUSY_DELAY_MS));
}

function isOwnJob(run: ExistingRun, job: Job): boolean {
  return [identityOf(job), originOf(job)].some(
    ({ id, timestamp }) => id === run.jobId && String(timestamp) === run.jobTimestamp,
  );
}

function checkSameData(run: ExistingRun, job: Job, runId: string): void {
  if (canonicalJson(JSON.parse(run.jobData)) === canonicalJson(job.data)) return;
  throw new IdempotencyKeyMismatchError(
    `The job ${quote(job.id ?? '')} has the same uniqueBy key as the job ${quote(run.jobId)} ` +
      `(run ${runId}), but other data. Give different work a different key.`,
  );
}
