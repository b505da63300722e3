export { AdvisoryLockService } from './advisory-lock.service.js';
export { Exclusive, type ExclusiveOptions } from './exclusive.decorator.js';
export type {
  AcquireOptions,
  LockContext,
  TransactionLockOptions,
  TryAcquireOptions,
  TryLockResult,
  TryTransactionLockOptions,
} from './lock-calls.js';
export type { LockHandle } from './lock-handle.js';
export type { LockKey } from './lock-key.js';
export type { LockConnection, LockOptions } from './lock-options.js';
export {
  type LockLossReason,
  LockLostError,
  LockNotAcquiredError,
  LockUpgradeError,
  TransactionPoolerError,
} from './lock.errors.js';
export { LockMonitorService } from './monitor/lock-monitor.service.js';
export type {
  AdvisoryLockInfo,
  BlockingPair,
  BlockingSide,
  LockingJob,
  LockSnapshot,
  LongLock,
} from './monitor/lock-snapshot.js';
export type {
  LockMonitorOptions,
  LockWatchOptions,
  SlackOptions,
} from './monitor/monitor-options.js';
export type { LockNotice, LockNotifier } from './monitor/notice.js';
