import type { Job } from 'bullmq';
import { checkJobLock } from '../jobs/bullmq/attempt-outcome.js';
import { isControlError, Postponement } from '../jobs/control-errors.js';
import { envelopeOf } from '../jobs/job-envelope.js';
import { NOTHING, type ResultCodec } from '../runs/codec/result-codec.js';
import type { Entry } from '../runs/store/step.store.js';
import { around } from '../support/around.js';
import type { AmbientTransactions } from '../transactions/ambient-transactions.js';
import type { Scope } from '../transactions/scope.js';
import { JobData } from './job-data.js';
import { checkDataFitsQueue } from './queue-result.js';

type Method = 'updateProgress' | `moveTo${'Delayed' | 'Wait' | 'WaitingChildren'}`;
type Call = (...args: unknown[]) => Promise<unknown>;

const PUT_OFF =
  'wrote to the database, called job.updateData and put its job off. That rolls the write back, ' +
  'while the data would say that it was made. Move the write into a step that ends before the job ' +
  'is put off, or use steps and workflow.sleep in place of the data.';

/**
 * What a handler keeps in its job. The queue knows nothing of transactions, so a note such as
 * `{ stage: 1 }` would outlive the write that it stands for, and a retry would skip that write.
 */
export class JobState {
  readonly data: JobData;
  /** The first update since the last commit. */
  private update: { scope: Scope; before: string } | undefined;
  private heldMove: (() => Promise<unknown>) | undefined;
  private progressIn: object | undefined;
  private hasEnded = false;
  private isSetBack = false;

  constructor(
    private readonly job: Job,
    private readonly processor: string,
    private readonly transactions: AmbientTransactions,
    private readonly refuse: (problem: string) => never,
  ) {
    this.data = new JobData(job, processor);
    around(job, 'updateData', () => (data: unknown) => this.updateData(data));
    this.intercept('updateProgress', (call, args, scope) => {
      this.rewindOnRollback(call, scope);
      return call(...args);
    });
    this.intercept('moveToDelayed', (call, args, scope) => this.move(() => call(...args), scope));
    this.intercept('moveToWait', (call, args, scope) => this.move(() => call(...args), scope));
    this.intercept('moveToWaitingChildren', async (call, args) => {
      await this.refuseLoss();
      return call(...args);
    });
  }

  /** An awaited job is staged again with its first data, but the steps that changed that do not run again. */
  async catchUp(recorded: Entry[], results: ResultCodec, isNewJob: boolean): Promise<void> {
    const { job } = this;
    // A retry by hand resets the count of starts, but leaves the stack trace.
    const isFirstStart = job.attemptsStarted <= 1 && !job.stacktrace?.length;
    if (!envelopeOf(job).restaged || !(isNewJob || isFirstStart)) return;
    const last = recorded.filter(({ kind, value }) => kind === 'data' && value !== NOTHING).at(-1);
    if (last) await this.data.restore(results.decode<string>(last.value));
  }

  forgetUpdate(): void {
    this.update = undefined;
  }

  /** Ends an attempt that has thrown. Resolves to the error to fail with. */
  async end(error: unknown, rollBack: () => Promise<void>): Promise<unknown> {
    try {
      const isPutOff = isControlError(error) && !(error instanceof Postponement);
      this.isSetBack = error instanceof Postponement && !error.isSilent;
      try {
        if (isPutOff) await this.refuseLoss();
      } finally {
        this.hasEnded = true;
        await rollBack();
      }
      if (isPutOff) await this.heldMove?.();
      if (this.isSetBack) await this.putDataBack();
      return error;
    } catch (refusal) {
      return refusal;
    }
  }

  /** The handler has not asked to run again, so it must find no note of work that was rolled back. */
  private async putDataBack(): Promise<void> {
    const { job, update } = this;
    // The data of a job that another worker has taken over is that worker's.
    if (update && (await checkJobLock({ job, token: job.token })) !== 'lost')
      await this.data.restore(update.before);
  }

  private async updateData(data: unknown): Promise<void> {
    // A handler that was cut off runs on, and would write its note again.
    if (this.isSetBack && this.transactions.currentScope()) return;
    const json = JSON.stringify(data) ?? 'null';
    const scope = this.checkpointedScope();
    if (scope?.isOpen) {
      checkDataFitsQueue(json, this.processor, this.job);
      this.update ??= { scope, before: this.data.saved };
    }
    await this.data.update(data, json, scope);
  }

  /** Progress is there to be watched, so it goes out at once, and is taken back with the writes. */
  private rewindOnRollback(call: Call, scope: Scope | undefined): void {
    if (!scope?.transaction.hasVisiblyWritten || this.progressIn === scope.outermost) return;
    const { progress } = this.job;
    this.progressIn = scope.outermost;
    scope.transaction.listeners.add((outcome) => outcome === 'rolled-back' && call(progress));
  }

  /** After a write the move waits for the handler's end, since a job that has moved cannot be refused. */
  private async move(move: () => Promise<unknown>, scope: Scope | undefined): Promise<unknown> {
    if (await scope?.transaction.hasWritten()) {
      this.heldMove = move;
      return undefined;
    }
    await this.refuseLoss();
    return move();
  }

  private async refuseLoss(): Promise<void> {
    const { update, data } = this;
    if (!update) return;
    const { transaction } = update.scope;
    if (!(await transaction.hasWritten())) {
      data.keepAllIn(transaction);
      return data.send();
    }
    this.update = undefined;
    if (data.saved !== update.before) await data.restore(update.before);
    this.refuse(PUT_OFF);
  }

  /** A transaction that a step or the handler opens beside its own has no checkpoint. */
  private checkpointedScope(): Scope | undefined {
    const scope = this.transactions.currentScope();
    return scope?.transaction.isCheckpointed ? scope : undefined;
  }

  private intercept(
    method: Method,
    instead: (call: Call, args: unknown[], scope: Scope | undefined) => Promise<unknown>,
  ): void {
    around(this.job as unknown as Record<Method, Call>, method, (call) => (...args) => {
      if (this.hasEnded) return call(...args);
      const scope = this.checkpointedScope();
      return instead(call, args, scope?.isOpen ? scope : undefined);
    });
  }
}
