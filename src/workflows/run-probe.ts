import type { JobAttempt } from '../common/job-attempt.js';
import type { Scope } from '../transactions/scope.js';
import type { Work } from './step-runner.js';
import type { NewEntry } from './step.store.js';
import type { WorkflowRun } from './workflow-run.js';

/** The key of a probe in an attempt's notes. */
export const RUN_PROBE = Symbol('run probe');

/** Where the testing kit steps into a run. To simulate a crash, it never settles. */
export interface RunProbe {
  beforeWork(run: WorkflowRun, work: Work): Promise<void>;
  beforeCommit(run: WorkflowRun, entries: NewEntry[], scope: Scope | undefined): Promise<void>;
  afterCommit(run: WorkflowRun, entries: NewEntry[]): Promise<void>;
  skipsSleep(name: string): boolean;
}

export function probeOf(attempt: JobAttempt): RunProbe | undefined {
  return attempt.notes.get(RUN_PROBE) as RunProbe | undefined;
}
