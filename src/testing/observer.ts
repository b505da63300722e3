import { AsyncLocalStorage } from 'node:async_hooks';
import type { BreachEvent } from '../common/events.js';
import type { JobAttempt } from '../common/job-attempt.js';
import type { NewRow } from '../outbox/outbox.store.js';
import type { EnqueuedJob } from './testing.types.js';

/** What a job that runs inline hears from the module and the queues. */
export interface Observer {
  /** Rows that were written to the outbox, whether or not they were committed. */
  readonly staged: NewRow[];
  onAttempt(attempt: JobAttempt): void;
  onBreach(breach: BreachEvent): void;
  onAdd(job: EnqueuedJob): void;
}

/** Keeps concurrent jobs apart. Not an `AmbientSlot`, since the pipeline empties those for each job. */
export const currentInlineJob = new AsyncLocalStorage<Observer>();
