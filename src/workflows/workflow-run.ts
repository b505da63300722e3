import { isQueueOutage } from '../jobs/bullmq/queue-backend.js';
import { isControlError, Postponement } from '../jobs/control-errors.js';
import type { JobAttempt } from '../jobs/job-attempt.js';
import type { FailureCodec } from '../runs/codec/failure-codec.js';
import { type ResultCodec, UnreadableResultError } from '../runs/codec/result-codec.js';
import { WorkflowUsageError } from '../runs/run.errors.js';
import type { StepView } from '../runs/step-views.js';
import type { Entry } from '../runs/store/step.store.js';
import { quote, show, toError } from '../support/errors.js';
import { markOutage, outageOf } from '../support/outages.js';
import { ignore } from '../support/waiting.js';
import type { AmbientTransactions } from '../transactions/ambient-transactions.js';
import type { Scope } from '../transactions/scope.js';
import { type JobWork, markOf } from '../transactions/transaction-label.js';
import type { AcidicOptions } from './acidic.decorator.js';
import { HandlerTransaction } from './handler-transaction.js';
import { JobState } from './job-state.js';
import { checkFitsQueue } from './queue-result.js';
import { RunCommits } from './run-commits.js';
import type { Draft, RunLog } from './run-log.js';
import type { OpenedRun } from './run-opener.js';
import { StepOrder } from './step-order.js';
import type { Replay } from './undo/replay.js';

/** What `@Acidic` says of all the runs of one processor. */
export interface AcidicProcessor extends AcidicOptions {
  readonly name: string;
  readonly schema: string;
  readonly failures: FailureCodec;
}

/** One attempt at a run. It keeps the rules that all kinds of steps share, and commits for them. */
export class WorkflowRun {
  readonly opened: OpenedRun;
  readonly handlerTransaction: HandlerTransaction;
  /** The handler, as its transactions know it. */
  readonly work: JobWork;
  readonly jobState: JobState;
  readonly order: StepOrder;
  /** Set if the handler runs only so that its steps can be undone. */
  replay: Replay | undefined;
  private readonly commits: RunCommits = new RunCommits(this);
  /** The last step's error. It is recorded only if the handler catches it and goes on. */
  private failure:
    { name: string; error: unknown; startedAt: number; replayed: boolean } | undefined;

  constructor(
    readonly processor: AcidicProcessor,
    readonly attempt: JobAttempt,
    readonly log: RunLog,
    readonly results: ResultCodec,
    private readonly transactions: AmbientTransactions,
  ) {
    const { name, isolation } = processor;
    const { queueName: queue, id: jobId = '' } = attempt.job;
    const refuse = (problem: string): never => this.misuse(problem);
    this.opened = log.run;
    this.order = new StepOrder(transactions);
    this.work = { queue, jobId, refuse, mark: markOf(processor.schema, log.run.runId) };
    this.handlerTransaction = new HandlerTransaction(name, () =>
      transactions.open(isolation, this.work),
    );
    this.jobState = new JobState(attempt.job, name, transactions, refuse);
  }

  /** Where the run stands, for people. */
  get currentStep(): string | undefined {
    return this.order.active ?? this.failure?.name;
  }

  /** Runs the handler in its own transaction. */
  async enter<T>(handler: () => Promise<T>): Promise<T> {
    const { ambient } = this.transactions;
    await this.commits.catchUp(this.opened);
    return ambient.label.run(this.work, () =>
      ambient.scope.run(this.handlerTransaction.current, handler),
    );
  }

  /** Runs `body` as the run's next step. It gets the entries that earlier attempts wrote for it. */
  async perform<T>(
    operation: StepView,
    name: string,
    body: (recorded: Entry[]) => Promise<T>,
  ): Promise<T> {
    if (this.replay?.isOver && this.order.inside.get() === undefined) return this.replay.halt();
    const recorded = this.admit(operation, name);
    if (this.replay && recorded.length === 0) return this.replay.halt();
    const startedAt = Date.now();
    const failed = recorded.at(-1)?.kind === 'failure' ? recorded.at(-1) : undefined;
    try {
      await this.settleBefore(name);
      if (failed) throw this.processor.failures.decode(failed.value);
      return await this.order.inside.run(name, () => body(recorded));
    } catch (error) {
      this.failure = { name, error, startedAt, replayed: failed !== undefined };
      // Neither is the step's doing, so the handler must not catch it as its failure.
      if (error instanceof UnreadableResultError || outageOf(error)) this.interrupt(error);
      if (!isControlError(error)) this.jobState.forgetUpdate();
      throw error;
    } finally {
      this.order.active = undefined;
      this.replay?.afterStep();
    }
  }

  /** Commits entries, together with the work in `scope` if there is one. */
  async commit(entries: Draft[], scope?: Scope): Promise<void> {
    this.attempt.fence.throwIfClosed();
    await this.commits.commit(entries, scope);
  }

  /** Ends the attempt in a way that the handler cannot catch its way out of. */
  interrupt(reason: unknown): never {
    this.attempt.fence.close(toError(reason));
    throw reason;
  }

  /** For the error of a call to the queue, which is no failure of a step. */
  readonly queueFailed = (error: unknown): never =>
    this.interrupt(isQueueOutage(error) ? markOutage(error, 'unreachable') : error);

  /** Ends the attempt without a failure. It never settles, so no `catch` or `finally` runs. */
  pause(postponement: Postponement): Promise<never> {
    if (this.replay && !this.replay.isOver) return this.replay.halt();
    postponement.isSilent = true;
    this.attempt.fence.close(postponement);
    return new Promise(ignore);
  }

  /** With `isEndless` the deadline is only when to look again, so the wait never ends by itself. */
  async waitUntil(deadline: Date, isEndless = false): Promise<void> {
    const left = deadline.getTime() - Date.now();
    // Later entries show that the wait is over, whatever this machine's clock says.
    const isOver = left <= 0 || this.log.isReplaying || this.replay?.hasStepAhead;
    if (isEndless || !isOver) await this.pause(new Postponement(left));
  }

  /** Fails the job if `check` finds fault with the arguments of a step. */
  check<T>(step: string, check: () => T): T {
    try {
      return check();
    } catch (error) {
      const message = `${this.processor.name}, step ${show(step)}: ${toError(error).message}`;
      this.interrupt(new WorkflowUsageError(message));
    }
  }

  /** Commits what the handler wrote after its last step, together with the end of the run. */
  async finish(result: unknown): Promise<unknown> {
    const { results } = this;
    const processor = this.processor.name;
    this.attempt.fence.throwIfClosed();
    this.order.hasEnded = true;
    if (this.order.active !== undefined) {
      this.misuse(`returned while step ${quote(this.order.active)} was running. Await every step.`);
    }
    const changed = this.log.matcher.leftOut('returned');
    if (changed) throw changed;
    const value = results.encode(result, () => `The result of ${processor}`);
    checkFitsQueue(result, processor, this.attempt.job);
    const end = { kind: 'end', name: '', value, startedAt: Date.now() };
    await this.commit([...this.draftFailure(), end], this.handlerTransaction.current());
    return results.decode(value);
  }

  /** Rolls back what is open. Resolves to the error to fail with. */
  async abandon(thrown: unknown): Promise<unknown> {
    this.order.hasEnded = true;
    // A step that is still running must not commit after its handler has failed.
    if (this.order.active !== undefined) this.attempt.fence.close(toError(thrown));
    const error = await this.jobState.end(thrown, () => this.handlerTransaction.rollback());
    if (!this.failure?.replayed || this.failure.error !== error) return error;
    const step = quote(this.failure.name);
    return (
      this.log.matcher.leftOut(
        `did not catch the replayed error of step ${step} (is its class in @Acidic({ errors })?),`,
      ) ?? error
    );
  }

  private admit(operation: StepView, name: string): Entry[] {
    this.attempt.fence.throwIfClosed();
    const problem = this.order.admit(name);
    if (problem) this.misuse(problem);
    try {
      return this.log.matcher.match(operation, name);
    } catch (error) {
      this.interrupt(error);
    }
  }

  private async settleBefore(step: string): Promise<void> {
    try {
      await this.handlerTransaction.closeBefore(step);
      const entries = this.draftFailure();
      if (entries.length > 0) await this.commit(entries);
    } catch (error) {
      this.interrupt(error);
    }
  }

  private draftFailure(): Draft[] {
    const { failure } = this;
    this.failure = undefined;
    if (!failure || failure.replayed) return [];
    const { name, error, startedAt } = failure;
    return [
      { kind: 'failure', name, value: this.processor.failures.encode(error, name), startedAt },
    ];
  }

  misuse(what: string): never {
    this.interrupt(new WorkflowUsageError(`${this.processor.name} ${what}`));
  }
}
