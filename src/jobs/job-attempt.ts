import type { Type } from '@nestjs/common';
import type { ContextId, ModuleRef } from '@nestjs/core';
import type { Job } from 'bullmq';
import { Fence } from '../support/fence.js';
import type { JobSchema } from './job-schema.js';
import type { StepInHand } from './steps-in-hand.js';

/** What became of an attempt, once breach handlers and retry rules have had their say. */
export type AttemptOutcome =
  'completed' | 'postponed' | 'retrying' | 'failed' | 'moved' | 'discarded';

/** What the stages around `@Acidic` know of a run. */
export interface AttemptedRun {
  runId: string;
  /** Counts from 1, over all the jobs that have had the run. Going on after a pause adds none. */
  attempt: number;
  /** Whether another job had it last. This one may have been put off before it got that far. */
  isNewJob?: boolean;
  /** Whether its log may have a step to undo. */
  isUndoable?: boolean;
  /** What is under way, for whoever asks why the run is stuck. */
  inHand?: StepInHand[];
  /** Set while its handler or its undoing runs. */
  cancellation?: CancellationListener;
  /** Set once this attempt has found nothing left to undo. */
  isUndone?: boolean;
  /** Set once this attempt has marked it as failed or discarded. */
  isEndRecorded?: boolean;
  /** What the attempt has failed with, and where. An interceptor may hide that error. */
  failure?: { error: Error; step?: string };
}

/** Hears that a run was cancelled, and stops its attempt. */
export interface CancellationListener {
  /** `owesUndo`: its steps are still to be undone. `graceMs`: how long work that cannot be rolled back may go on. */
  notice(cancellation: { owesUndo: boolean; graceMs: number }): void;
  /** Runs such work. */
  spare<T>(work: () => Promise<T>): Promise<T>;
}

/** One pass of one job through the pipeline. Stages keep a job's state here, never on themselves. */
export class JobAttempt {
  readonly startedAt = Date.now();
  /** Closing it interrupts the attempt. */
  readonly fence = new Fence();
  /** What `process` runs behind and has its signal from. An undoing stops the handler alone, and goes on. */
  handlerFence = this.fence;
  /** Set by a stage that may close the fence. Other jobs are spared the cost of a context. */
  interruptible = false;
  /** Set on the second pass of a job, which undoes its run. */
  isUndoing = false;
  /** Set by a stage that completes the job although its work is not done. */
  disposal: 'moved' | 'discarded' | undefined;
  /** Set if the job has no handler or its data is refused. Whatever error comes of that, it undoes nothing. */
  isTurnedAway = false;
  /** The error behind a disposal, if there was one. */
  absorbedError: Error | undefined;
  /** Overrides the job's own `attempts` and `backoff` for this failure. */
  retry: { delay: number } | 'never' | undefined;
  /** Set for an `@Acidic` job. Resolves to the id of its run, if that has begun. */
  findRun: (() => Promise<string | undefined>) | undefined;
  /** Set for an `@Acidic` job. Gives the id that its run has or will have, if its key is usable. */
  runId: (() => string | undefined) | undefined;
  /** Set once an `@Acidic` job has opened its run. */
  run: AttemptedRun | undefined;
  /** For a feature whose outer stage has something to tell its inner one. */
  readonly notes = new Map<symbol, unknown>();
  /** Awaited before BullMQ hears of the outcome. */
  readonly outcomeListeners: ((outcome: AttemptOutcome) => Promise<void>)[] = [];

  constructor(
    readonly job: Job,
    readonly token: string | undefined,
    /** The instance that handles this job. */
    readonly processor: object,
    /** The job's injection context, if the processor is request-scoped. */
    readonly contextId?: ContextId,
  ) {}
}

export type JobHandler = (job: Job, token?: string, signal?: AbortSignal) => Promise<unknown>;

export type Next = () => Promise<unknown>;

/** One layer around `process`. */
export type Stage = (attempt: JobAttempt, next: Next) => Promise<unknown>;

/** A processor as it is known at boot. */
export interface ProcessorDefinition {
  readonly type: Type<object>;
  readonly queue: string;
  /** Resolves providers as the processor's own module sees them. */
  readonly moduleRef: ModuleRef;
}

/** The method that takes a job: `process`, or one marked `@OnJob`. Each has a pipeline of its own. */
export interface Handler extends ProcessorDefinition {
  readonly method: string | symbol;
  /** For messages: the class, with the method unless that is `process`. */
  readonly name: string;
  /** The jobs that it takes, if it is marked `@OnJob`. */
  readonly job?: { readonly name: string; readonly schema?: JobSchema };
  /** Set where a `JobHost` has no handler for the job, and only turns it away. */
  readonly isMissing?: boolean;
}

/** A processor, with the way from a job to its handler. */
export interface RoutedProcessor extends ProcessorDefinition {
  readonly handlers: readonly Handler[];
  handlerOf(jobName: string): Handler;
}

/** The user's method, which gets its signal from `fence`. */
export type Process = (fence: Fence) => unknown;

/** Runs one attempt of a job through some stages. */
export type Pipeline = (attempt: JobAttempt, process: Process) => Promise<unknown>;
