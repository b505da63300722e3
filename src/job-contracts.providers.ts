import type { Provider } from '@nestjs/common';
import { BreachDispatcher } from './contracts/breach-dispatcher.js';
import { BreachRecorder } from './contracts/breach-recorder.js';
import { BreachStore } from './contracts/breach.store.js';
import { ContractResolver } from './contracts/contract-resolver.js';
import { ContractStage } from './contracts/contract.stage.js';
import { DashboardService } from './dashboard/dashboard.service.js';
import { FailureDesk } from './dashboard/failure-desk.js';
import { ListDesk } from './dashboard/list-desk.js';
import { OutboxDesk } from './dashboard/outbox-desk.js';
import { PartitionDesk } from './dashboard/partition-desk.js';
import { RunDesk } from './dashboard/run-desk.js';
import { ActivityReporter } from './diagnosis/activity-reporter.js';
import { RunDiagnoser } from './diagnosis/run-diagnoser.js';
import { UnrelayedWatch } from './diagnosis/unrelayed-watch.js';
import { DEFAULT_TTL, InboxService } from './inbox/inbox.service.js';
import { InboxStore } from './inbox/inbox.store.js';
import { JobContractsLifecycle } from './job-contracts.lifecycle.js';
import type { JobContractsOptions } from './job-contracts.options.js';
import { ActiveJobs } from './jobs/active-jobs.js';
import { Admission } from './jobs/admission.js';
import { JobContractsEvents } from './jobs/events.js';
import { RecoverySettings } from './jobs/recovery.options.js';
import { AdvisoryLockService } from './locks/advisory-lock.service.js';
import { ExclusiveStage } from './locks/exclusive.stage.js';
import { Holders } from './locks/holders.js';
import { JobCaller } from './locks/lines/job-caller.js';
import { JobLines } from './locks/lines/job-lines.js';
import { LineWatch } from './locks/lines/line-watch.js';
import { LineStore } from './locks/lines/line.store.js';
import { LockMonitorService } from './locks/monitor/lock-monitor.service.js';
import { LockNotes } from './locks/monitor/lock-notes.js';
import { PlaceLocks } from './locks/session/place-locks.js';
import { Presence } from './locks/session/presence.js';
import { ProcessStore } from './locks/session/process.store.js';
import { SessionLocks } from './locks/session/session-locks.js';
import { TransactionLocks } from './locks/transaction-locks.js';
import { BacklogStore } from './outbox/backlog.store.js';
import { DeliveryStore } from './outbox/delivery.store.js';
import { JobMover } from './outbox/job-mover.js';
import { JobStager } from './outbox/job-stager.js';
import { OutboxRelay } from './outbox/outbox-relay.js';
import { OutboxSettings } from './outbox/outbox.options.js';
import { OutboxService } from './outbox/outbox.service.js';
import { OutboxStore } from './outbox/outbox.store.js';
import { EndGatherer } from './outbox/partitions/end-gatherer.js';
import { PartitionStore } from './outbox/partitions/partition.store.js';
import { PartitionsService } from './outbox/partitions/partitions.service.js';
import { TurnAdvanceStore } from './outbox/partitions/turn-advance.store.js';
import { TurnEntryStore } from './outbox/partitions/turn-entry.store.js';
import { TurnPasses } from './outbox/partitions/turn-passes.js';
import { TurnWatch } from './outbox/partitions/turn-watch.js';
import { TurnStage } from './outbox/partitions/turn.stage.js';
import { TurnStore } from './outbox/partitions/turn.store.js';
import { Turnstile } from './outbox/partitions/turnstile.js';
import { QueueRegistry } from './outbox/queue-registry.js';
import { Sites } from './outbox/sites.js';
import { StagedJobStore } from './outbox/staged-job.store.js';
import { EntranceStage } from './pipeline/handlers/entrance.stage.js';
import { JobContractsInterceptor } from './pipeline/job-contracts.interceptor.js';
import { EndKeeper } from './pipeline/end-keeper.js';
import { OutcomeStage } from './pipeline/outcome.stage.js';
import { PrefixWatch } from './pipeline/prefix-watch.js';
import { PrefixStore } from './pipeline/prefix.store.js';
import { ProcessorBinder } from './pipeline/processor-binder.js';
import { ProcessorFinder } from './pipeline/processor-finder.js';
import { UndoStage } from './pipeline/undo.stage.js';
import { DeliveryWatch } from './recovery/delivery-watch.js';
import { LossWatch } from './recovery/loss-watch.js';
import { OutageStage } from './recovery/outage.stage.js';
import { Recovery } from './recovery/recovery.js';
import { RunWatch } from './recovery/run-watch.js';
import { Takeover } from './recovery/takeover.js';
import { Purger } from './retention/purger.js';
import { checkRetention } from './retention/retention.options.js';
import { RetentionService } from './retention/retention.service.js';
import { FailureNotifier } from './retries/failure-notifier.js';
import { RetryCountStore } from './retries/retry-count.store.js';
import { RetryStage } from './retries/retry.stage.js';
import { CancelWatch } from './runs/cancel-watch.js';
import { ResultCodec } from './runs/codec/result-codec.js';
import { OrphanFinder } from './runs/orphan-finder.js';
import { ResultWaiter } from './runs/result-waiter.js';
import { RunCanceller } from './runs/run-canceller.js';
import { RunControl } from './runs/run-control.js';
import { RunCrashes } from './runs/run-crashes.js';
import { RunJobs } from './runs/run-jobs.js';
import { RunKeys } from './runs/run-key.js';
import { RunReader } from './runs/run-reader.js';
import { RunRetrier } from './runs/run-retrier.js';
import { RunWaker } from './runs/run-waker.js';
import { RunWalker } from './runs/run-walker.js';
import { RunsService } from './runs/runs.service.js';
import { StandIns } from './runs/stand-ins.js';
import { StepViews } from './runs/step-views.js';
import { RunActionStore } from './runs/store/run-action.store.js';
import { RunCrashStore } from './runs/store/run-crash.store.js';
import { RunEndStore } from './runs/store/run-end.store.js';
import { RunHistoryStore } from './runs/store/run-history.store.js';
import { RunJobStore } from './runs/store/run-job.store.js';
import { RunListStore } from './runs/store/run-list.store.js';
import { RunLookupStore } from './runs/store/run-lookup.store.js';
import { RunPurgeStore } from './runs/store/run-purge.store.js';
import { RunWakeStore } from './runs/store/run-wake.store.js';
import { RunStore } from './runs/store/run.store.js';
import { StepStore } from './runs/store/step.store.js';
import { ChoreStore } from './schema/chore.store.js';
import { IndexBuilder } from './schema/index-builder.js';
import { SearchIndexStore } from './schema/search-index.store.js';
import { Upkeep } from './schema/upkeep.js';
import { JOB_CONTRACTS_OPTIONS } from './support/option-checks.js';
import { JobContractsHealthIndicator } from './telemetry/health.indicator.js';
import { Metrics } from './telemetry/metrics.js';
import { AmbientTransactions } from './transactions/ambient-transactions.js';
import { TransactionService } from './transactions/transaction.service.js';
import { databaseProvider } from './transactions/typeorm/database.provider.js';
import { AcidicStage } from './workflows/acidic.stage.js';
import { ChildJobs } from './workflows/child-jobs.js';
import { Mailroom } from './workflows/mailroom.js';
import { STEP_VIEWS } from './workflows/operations/views.js';
import { ParentWatcher } from './workflows/parent-watcher.js';
import { ReplacementStage } from './workflows/replacement.stage.js';
import { RunContext } from './workflows/run-context.js';
import { RunOpener } from './workflows/run-opener.js';
import { RunRecorder } from './workflows/run-recorder.js';
import { StepRunner } from './workflows/step-runner.js';
import { UndoDecisions } from './workflows/undo/undo-decisions.js';
import { Undoer } from './workflows/undo/undoer.js';
import { WorkflowService } from './workflows/workflow.service.js';

export const EXPORTS = [
  ...[JobContractsEvents, TransactionService, AdvisoryLockService, LockMonitorService],
  ...[OutboxService, RunsService, WorkflowService, RetentionService, JobContractsHealthIndicator],
  InboxService,
  PartitionsService,
  // For JobContractsDashboardModule alone, which so needs none of the stores.
  DashboardService,
];

/** From the lowest layer up. */
export const PROVIDERS: Provider[] = [
  ...[
    databaseProvider,
    AmbientTransactions,
    ActiveJobs,
    Admission,
    RecoverySettings,
    ChoreStore,
    Upkeep,
  ],
  ...[ExclusiveStage, Holders, SessionLocks, ProcessStore, Presence, TransactionLocks],
  ...[PlaceLocks, LineStore, JobCaller, LineWatch, JobLines, LockNotes],
  ...[OutboxSettings, OutboxStore, BacklogStore, QueueRegistry, OutboxRelay, JobStager, JobMover],
  ...[Sites, DeliveryStore],
  ...[TurnEntryStore, TurnAdvanceStore, TurnStore, PartitionStore],
  ...[Turnstile, TurnPasses, EndGatherer, TurnStage, TurnWatch],
  ...[RunActionStore, RunRetrier, RunCanceller, RunWalker, SearchIndexStore, IndexBuilder],
  ...[CancelWatch, RunLookupStore, ResultWaiter],
  ...[RunCrashStore, RunJobStore, RunCrashes],
  ...[RunStore, StepStore, RunListStore, RunHistoryStore, RunPurgeStore],
  ...[ResultCodec, RunKeys, RunReader, RunJobs, OrphanFinder, RunControl],
  ...[RunEndStore, RunWakeStore, StandIns, RunWaker, InboxStore],
  {
    provide: DEFAULT_TTL,
    inject: [JOB_CONTRACTS_OPTIONS],
    useFactory: ({ retention }: JobContractsOptions) =>
      retention === false ? null : checkRetention(retention).keepForMs,
  },
  { provide: StepViews, useValue: STEP_VIEWS },
  ...[RunContext, RunOpener, StepRunner, ChildJobs, ParentWatcher, ReplacementStage, AcidicStage],
  ...[RunRecorder, Mailroom, Undoer, UndoDecisions],
  ...[RetryCountStore, RetryStage, FailureNotifier],
  ...[ContractResolver, BreachDispatcher, ContractStage, BreachRecorder, BreachStore],
  ...[OutageStage, Takeover, RunWatch, DeliveryWatch, LossWatch, Recovery],
  ...[StagedJobStore, UnrelayedWatch, ActivityReporter, RunDiagnoser],
  ...[ListDesk, RunDesk, FailureDesk, OutboxDesk, PartitionDesk],
  ...[Purger, Metrics, PrefixStore, PrefixWatch],
  ...[
    ProcessorFinder,
    ProcessorBinder,
    JobContractsInterceptor,
    EntranceStage,
    OutcomeStage,
    EndKeeper,
    UndoStage,
  ],
  JobContractsLifecycle,
];
