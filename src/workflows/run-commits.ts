import type { ResultCodec } from '../runs/codec/result-codec.js';
import type { Entry } from '../runs/store/step.store.js';
import { quote } from '../support/errors.js';
import { Lane } from '../support/lane.js';
import { ignore } from '../support/waiting.js';
import { isOutcomeUnknown } from '../transactions/end-listeners.js';
import type { Scope } from '../transactions/scope.js';
import type { Commit, Draft } from './drafts.js';
import type { JobState } from './job-state.js';
import { type RunLog, Superseded } from './run-log.js';

/** What the commits of a run need of it. */
interface Run {
  readonly log: RunLog;
  readonly results: ResultCodec;
  readonly jobState: JobState;
  readonly queueFailed: (error: unknown) => never;
  interrupt(reason: unknown): never;
}

/** The commits of one attempt, each with what its work has given to `job.updateData`. */
export class RunCommits {
  /** In order, so that the queue ends up with the latest data. */
  private readonly sends = new Lane();
  /** The commits whose data the queue has yet to get. */
  private unsent = 0;

  constructor(private readonly run: Run) {}

  /** Gives the queue the data that an earlier attempt has committed, if it may lack that. */
  async catchUp({
    recorded,
    isNewJob = false,
  }: {
    recorded: Entry[];
    isNewJob?: boolean;
  }): Promise<void> {
    const { jobState, results, queueFailed } = this.run;
    const last = lastData(recorded);
    const unsaved = last && results.decode<string | undefined>(last.value);
    if (!unsaved) return jobState.catchUp(recorded, results, isNewJob).catch(queueFailed);
    await jobState.data.restore(unsaved).catch(queueFailed);
    await this.noteSent(last.name);
  }

  async commit(entries: Draft[], scope?: Scope): Promise<void> {
    const { jobState, queueFailed } = this.run;
    const { data } = jobState;
    const { kind, name } = entries.at(-1) as Draft;
    let json: string | undefined;
    const drafts = (): Draft[] => {
      // A retry would not run the step again, so its update must survive a crash before the queue has it.
      json = data.record(scope?.transaction);
      return json && kind !== 'end' ? [...entries, this.draftData(name, json)] : entries;
    };
    const onCommit = (): void => {
      jobState.forgetUpdate();
      data.keepAllIn(scope?.transaction);
      if (json) this.unsent++;
    };
    await this.append({ drafts, onCommit }, scope);
    if (!json) return;
    if (kind === 'end') return data.sendOrWarn();
    await this.sends.run(() => data.send()).catch(queueFailed);
    this.unsent--;
    await this.noteSent(name);
  }

  /** An empty entry says that the queue has the data, so that no retry undoes a later update. */
  private noteSent(step: string): Promise<void> {
    const drafts = (): Draft[] => (this.unsent > 0 ? [] : [this.draftData(step, undefined)]);
    return this.append({ drafts, onCommit: ignore });
  }

  private async append(commit: Commit, scope?: Scope): Promise<void> {
    try {
      await this.run.log.append(commit, scope);
    } catch (error) {
      // The handler must not take this for a failure of the step, which may well have happened.
      if (error instanceof Superseded || !scope?.hasBegun || isOutcomeUnknown(error))
        this.run.interrupt(error);
      throw error;
    }
  }

  private draftData(step: string, json: string | undefined): Draft {
    // The queue takes data of any size, so the limit on results does not apply.
    const value = this.run.results.encode(json, () => `The data in step ${quote(step)}`, Infinity);
    return { kind: 'data', name: step, value, startedAt: Date.now() };
  }
}

/** The last entry of the job's data, unless the run has left its step. Siblings may commit behind it. */
function lastData(recorded: Entry[]): Entry | undefined {
  const at = recorded.findLastIndex(({ kind }) => kind === 'data');
  const data = recorded[at];
  const isOfItsStep = ({ name }: Entry): boolean => name === '' || name === data?.name;
  return data && recorded.slice(at).every(isOfItsStep) ? data : undefined;
}
