import type { JobsOptions, Queue } from 'bullmq';
import type { EntityManager } from 'typeorm';
import type { IsolationLevel } from '../transactions/isolation.js';

/** Options of `step` and `forEach`. */
export interface StepOptions {
  /**
   * `false` is for calls to other systems. The step then holds no connection and runs at least
   * once, and what it writes to the database commits on its own. Default `true`.
   */
  transaction?: boolean;
  /** The level of the step's transaction. A serialization failure reruns the step. */
  isolation?: IsolationLevel;
}

/** What a step's function gets. */
export interface StepContext {
  /** Works in the step's transaction, as injected repositories do. */
  readonly manager: EntityManager;
  /** Aborts on a timeout, a lost lock, a shutdown that runs out of time, or BullMQ's cancellation. */
  readonly signal: AbortSignal;
  /** A UUID that is the same on every try, and different for each run, step and item. */
  readonly idempotencyKey: string;
  /** The run's attempt, from 1. */
  readonly attempt: number;
}

/** What the function of `forEach` gets beside its item. */
export interface ItemContext extends StepContext {
  /** The item's place in the list, from 0. */
  readonly index: number;
}

/** The items of `forEach`. A function is called once per run, and never on a replay. */
export type Items<T> =
  Iterable<T> | ((context: StepContext) => Iterable<T> | PromiseLike<Iterable<T>>);

/** One job of `awaitJobs`. */
export interface AwaitedJob {
  queue: string | Queue;
  name: string;
  data: unknown;
  /** BullMQ's options, apart from `jobId`, `deduplication` and those about a parent. */
  opts?: JobsOptions;
}
