import { Inject, Injectable } from '@nestjs/common';
import { SpanKind } from '@opentelemetry/api';
import { ReadOnlyContract } from '../contracts/built-in/read-only.contract.js';
import { ContractStage } from '../contracts/contract.stage.js';
import { lateLinksStage } from '../jobs/bullmq/child-links.js';
import type { Pipeline, Handler, Stage } from '../jobs/job-attempt.js';
import { envelopeOf, turnIn } from '../jobs/job-envelope.js';
import { traced } from '../jobs/tracing.js';
import { ExclusiveStage } from '../locks/exclusive.stage.js';
import { SessionLocks } from '../locks/session/session-locks.js';
import { JobMover } from '../outbox/job-mover.js';
import { TurnStage } from '../outbox/partitions/turn.stage.js';
import { Recovery } from '../recovery/recovery.js';
import { RetryStage } from '../retries/retry.stage.js';
import { IdempotencyKeyMismatchError } from '../runs/run.errors.js';
import { quote } from '../support/errors.js';
import { JOB_CONTRACTS_OPTIONS } from '../support/option-checks.js';
import { AmbientTransactions } from '../transactions/ambient-transactions.js';
import { AcidicStage } from '../workflows/acidic.stage.js';
import { ParentWatcher } from '../workflows/parent-watcher.js';
import { ReplacementStage } from '../workflows/replacement.stage.js';
import { Undoer } from '../workflows/undo/undoer.js';
import { EntranceStage } from './handlers/entrance.stage.js';
import { nestInterceptorsStage } from './nest-interceptors.stage.js';
import { OutcomeStage } from './outcome.stage.js';
import { postponementStage } from './postponement.stage.js';
import { UndoStage } from './undo.stage.js';

/**
 * Applies what the decorators of a processor have registered, around its `process`. The module puts
 * it on every processor by itself; it is not for `@UseInterceptors`.
 */
@Injectable()
export class JobContractsInterceptor {
  /** @internal */
  constructor(
    @Inject(JOB_CONTRACTS_OPTIONS) private readonly options: { lockMonitor?: unknown },
    private readonly outcome: OutcomeStage,
    private readonly retries: RetryStage,
    private readonly entrance: EntranceStage,
    private readonly contracts: ContractStage,
    private readonly exclusive: ExclusiveStage,
    private readonly acidic: AcidicStage,
    private readonly undo: UndoStage,
    private readonly undoer: Undoer,
    private readonly replacement: ReplacementStage,
    private readonly parents: ParentWatcher,
    private readonly recovery: Recovery,
    private readonly mover: JobMover,
    private readonly turns: TurnStage,
    private readonly locks: SessionLocks,
    private readonly transactions: AmbientTransactions,
  ) {}

  /** @internal Called at boot. A stage that the processor does not use is left out, and costs nothing. */
  async pipelineFor(processor: Handler): Promise<Pipeline> {
    const contracts = processor.isMissing ? undefined : await this.contracts.stagesFor(processor);
    const exclusive = this.exclusive.stageFor(processor);
    const acidic = this.acidic.stageFor(processor);
    if (acidic && contracts?.contracts.some((contract) => contract instanceof ReadOnlyContract)) {
      throw new Error(
        `${processor.name} is both read-only and @Acidic on the queue ${quote(processor.queue)}, ` +
          'but a run has to write its steps. Drop one, or limit the contract with its option queues.',
      );
    }
    if (acidic ?? exclusive) await this.locks.verify();
    if (acidic) this.parents.watch(processor.queue);
    const mayMove = contracts?.contracts.some(({ halt }) => halt) || this.retries.moves(processor);

    const interceptors = await nestInterceptorsStage(processor);
    const outages = acidic && (await this.recovery.stage());
    // Contracts and retry rules have had their say about a job that is being undone.
    const undoing = this.chain([
      interceptors,
      postponementStage,
      outages,
      exclusive,
      this.acidic.stageFor(processor, this.undoer),
    ]);
    const forward = this.chain([
      interceptors,
      postponementStage,
      this.retries.stageFor(processor),
      outages,
      mayMove ? this.mover.skipMoved : undefined,
      this.entrance.stageFor(processor),
      contracts?.before,
      exclusive,
      acidic,
      contracts?.after,
    ]);
    return this.chain(
      [
        spanStage,
        this.options.lockMonitor ? this.labelStage : undefined,
        this.outcome.stageFor(processor),
        this.replacement.stageFor(processor),
        this.turnStage,
        acidic && lateLinksStage,
      ],
      acidic ? this.undo.join(processor, forward, undoing) : forward,
    );
  }

  /** @internal */
  chain(stages: (Stage | undefined)[], last: Pipeline = this.invoke): Pipeline {
    const used = stages.filter((stage) => stage !== undefined);
    return (attempt, process) => {
      const from = (index: number): Promise<unknown> =>
        used[index]?.(attempt, () => from(index + 1)) ?? last(attempt, process);
      return from(0);
    };
  }

  /** @internal The end of every pipeline. */
  readonly invoke: Pipeline = async ({ handlerFence: fence, interruptible }, process) => {
    const call = (): unknown => process(fence);
    if (interruptible) return this.transactions.ambient.fence.run(fence, () => fence.race(call));
    try {
      return await call();
    } catch (error) {
      // A job that obeys its signal at shutdown has not failed, whichever error it stops with.
      throw fence.reason ?? error;
    }
  };

  /** On every processor, since the sender decides whether a job is partitioned. */
  private readonly turnStage: Stage = (attempt, next) => {
    const turn = turnIn(envelopeOf(attempt.job), attempt.job.queueName);
    if (!turn) return next();
    return postponementStage(attempt, () => this.turns.enter(attempt, turn))
      .then(next)
      .catch(async (error: unknown) => {
        if (error instanceof IdempotencyKeyMismatchError)
          await postponementStage(attempt, () => this.turns.disownRun(turn));
        throw error;
      });
  };

  /** Lets the lock monitor name the job behind any transaction, not only behind steps. */
  private readonly labelStage: Stage = ({ job }, next) =>
    this.transactions.ambient.label.run({ queue: job.queueName, jobId: job.id ?? '' }, next);
}

const spanStage: Stage = ({ job }, next) => {
  const attributes = {
    'messaging.system': 'bullmq',
    'messaging.destination.name': job.queueName,
    'messaging.message.id': job.id,
    'job_contracts.job.name': job.name,
  };
  return traced(
    `process ${job.queueName}`,
    { attributes, kind: SpanKind.CONSUMER, parent: envelopeOf(job).trace },
    next,
  );
};
