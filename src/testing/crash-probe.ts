import { ignore } from '../common/waiting.js';
import type { Scope } from '../transactions/scope.js';
import type { RunProbe } from '../workflows/run-probe.js';
import type { Work } from '../workflows/step-runner.js';
import type { NewEntry } from '../workflows/step.store.js';
import type { WorkflowRun } from '../workflows/workflow-run.js';
import { commitPoint, type CrashPlan, type Place } from './crash-plan.js';
import type { CrashPoint } from './testing.types.js';

export interface ProbeOwner {
  /** Stands in for the relay. */
  deliver(): Promise<void>;
  /** The attempt will never settle. */
  onCrash(): void;
}

/** Follows one job's run over all its attempts: skips its sleeps, and kills it where the plan says. */
export class CrashProbe implements RunProbe {
  private readonly sleeps = new Set<string>();
  private item: number | undefined;

  constructor(
    private readonly plan: CrashPlan,
    private readonly place: Place,
    private readonly owner: ProbeOwner,
  ) {}

  async beforeWork(run: WorkflowRun, work: Work): Promise<void> {
    this.item = work.item;
    if (this.plan.pass(commitPoint('before-step', work, this.place))) await this.crash(run);
  }

  async beforeCommit(run: WorkflowRun, entries: NewEntry[], scope?: Scope): Promise<void> {
    if (this.plan.pass(this.pointOf('before-commit', entries))) await this.crash(run, scope);
    // The worst moment after a commit is the first: before any callback has run.
    if (scope && this.plan.isDue(this.pointOf('after-commit', entries)))
      scope.transaction.isOrphaned = true;
  }

  async afterCommit(run: WorkflowRun, entries: NewEntry[]): Promise<void> {
    if (this.plan.pass(this.pointOf('after-commit', entries))) await this.crash(run);
    if (entries[0]?.kind === 'jobs') await this.owner.deliver();
  }

  /** Each sleep does pause once, so that the handler is replayed as it would be in production. */
  skipsSleep(name: string): boolean {
    if (this.sleeps.has(name)) return true;
    this.sleeps.add(name);
    return false;
  }

  private pointOf(moment: 'before-commit' | 'after-commit', entries: NewEntry[]): CrashPoint {
    const { kind, name } = entries.at(-1) as NewEntry;
    const item = kind === 'item' ? this.item : undefined;
    return commitPoint(moment, { kind, name, item }, this.place);
  }

  /** Nothing unwinds, so no `catch`, `finally`, handler or hook runs, the module's own included. */
  private async crash(run: WorkflowRun, scope?: Scope): Promise<never> {
    run.attempt.fence.freeze(new Error('The worker has died in a simulated crash.'));
    for (const open of [scope, run.handlerTransaction.current()]) {
      if (!open) continue;
      open.transaction.isOrphaned = true;
      await open.transaction.rollback();
    }
    this.owner.onCrash();
    return new Promise(ignore);
  }
}
