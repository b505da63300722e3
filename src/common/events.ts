/** Which job an event is about. Events never carry a job's data or results. */
export interface JobReference {
  queue: string;
  jobName: string;
  jobId: string;
}

/** A contract was breached. */
export interface BreachEvent extends JobReference {
  contract: string;
  expected: unknown;
  actual: unknown;
  halt: boolean;
  message: string;
}

/** A step, or an item of `forEach`, was committed or failed. Replays emit nothing. */
export interface StepEvent extends JobReference {
  runId: string;
  step: string;
  outcome: 'completed' | 'failed';
  durationMs: number;
  error?: Error;
}

/** Where a run stands. `completed`, `discarded` and `cancelled` count as finished. */
export type RunState =
  'running' | 'waiting' | 'retrying' | 'failed' | 'completed' | 'discarded' | 'cancelled';

/** A run changed its state. */
export interface RunEvent extends JobReference {
  runId: string;
  state: RunState;
  error?: Error;
}

/** An advisory lock changed hands. */
export interface LockEvent {
  type: 'acquired' | 'released' | 'not-acquired' | 'lost';
  /** The key as a person would read it. */
  key: string;
  shared: boolean;
  scope: 'session' | 'transaction';
  /** The wait, for `acquired` and `not-acquired`; otherwise the time it was held. */
  durationMs: number;
}

/** The relay delivered staged jobs, failed to, or gave up on one. */
export interface OutboxEvent {
  type: 'delivered' | 'failed' | 'set-aside';
  queue: string;
  count: number;
  /** How long ago the oldest of these jobs was staged. */
  lagMs: number;
  error?: Error;
}

/** The events of `JobContractsEvents`, by name. */
export interface JobContractsEventMap {
  breach: BreachEvent;
  step: StepEvent;
  run: RunEvent;
  lock: LockEvent;
  outbox: OutboxEvent;
}
