import { quote } from '../common/errors.js';
import type { OpenedRun } from './run-opener.js';
import type { Entry, EntryKind, NewEntry } from './step.store.js';
import { WorkflowChangedError } from './workflow.errors.js';

export type Operation = 'step' | 'forEach' | 'awaitJobs' | 'sleep';

export const OPERATION_OF: Partial<Record<EntryKind, Operation>> = {
  step: 'step',
  items: 'forEach',
  item: 'forEach',
  jobs: 'awaitJobs',
  results: 'awaitJobs',
  sleep: 'sleep',
};

/** One attempt's place in its run's log: what is left to replay, and where to append. */
export class RunLog {
  /** The next free position, as far as this attempt knows. */
  position: number;
  private replayed = 0;

  constructor(
    private readonly run: OpenedRun,
    private readonly processor: string,
  ) {
    this.position = run.recorded.length;
  }

  get isReplaying(): boolean {
    return this.replayed < this.run.recorded.length;
  }

  /** The entries that an earlier attempt wrote for this step: none if it never got here. */
  replay(operation: Operation, name: string): Entry[] {
    const { recorded } = this.run;
    const first = recorded[this.replayed];
    if (!first) return [];
    if (first.name !== name || (OPERATION_OF[first.kind] ?? operation) !== operation) {
      throw this.changed(`reached ${operation} ${quote(name)}`, first);
    }
    const start = this.replayed;
    while (recorded[this.replayed]?.name === name) this.replayed++;
    return recorded.slice(start, this.replayed);
  }

  /** Set if the handler, having `ended` like this, left out steps that are recorded. */
  unreplayed(ended: string): WorkflowChangedError | undefined {
    const next = this.run.recorded[this.replayed];
    return next && this.changed(ended, next);
  }

  /** Entries for the next positions. Advance `position` once they are committed. */
  draft(kind: EntryKind, name: string, values: string[], startedAt: number): NewEntry[] {
    const { runId, attempt } = this.run;
    const durationMs = Date.now() - startedAt;
    return values.map((value, offset) => {
      return {
        runId,
        position: this.position + offset,
        attempt,
        kind,
        name,
        value,
        startedAt,
        durationMs,
      };
    });
  }

  private changed(happened: string, expected: Entry): WorkflowChangedError {
    return new WorkflowChangedError(
      `${this.processor} ${happened} where the run ${this.run.runId} has recorded ` +
        `${OPERATION_OF[expected.kind] ?? 'step'} ${quote(expected.name)}. A retry must take the ` +
        'recorded steps in order: add new steps after them, and decide by results of steps only.',
    );
  }
}
