import type { Job, JobsOptions } from 'bullmq';
import type { JobReference } from './events.js';
import type { TraceCarrier } from './tracing.js';

/** Which job this is. The creation time counts, since ids start again when a queue is wiped. */
export interface JobIdentity {
  queue: string;
  id: string;
  timestamp: number;
}

/** A job's place in a partition, which its stand-ins inherit. */
export interface Turn {
  /** The id that the job was staged with. */
  id: string;
  /** The queue that it was staged for. */
  queue: string;
  key: string;
  concurrency: number;
  onFailure: 'continue' | 'block';
}

/** What a job carries of its turn. The rest follows from the job, and every byte costs Redis time. */
export type CarriedTurn = Pick<Turn, 'key'> & Partial<Pick<Turn, 'concurrency' | 'onFailure'>>;

/** What the module adds to a job. It is stored in BullMQ, so fields may be added but not changed. */
export interface JobEnvelope {
  /** The job that it was made for. Users copy options to other jobs, which are no stand-ins. */
  jobId?: string;
  /** That job's queue, since a copy in another may have the same id. Release 0.1.0 leaves it stale in a move. */
  place?: { queue: string; moves?: number };
  /** The job that this one stands in for, after a move to another queue or a new delivery. */
  origin?: JobIdentity;
  /** How often the job has moved between queues. */
  moves?: number;
  /** The run that this job resumes, whatever its key. */
  runId?: string;
  /** The run that awaits this job. */
  awaitedBy?: string;
  /** Set on an awaited job that is staged again, and so may find its run half done. */
  restaged?: true;
  /** Set on a job that recovery has staged again. */
  restored?: true;
  turn?: CarriedTurn;
  trace?: TraceCarrier;
}

/** The envelope rides in the options, which BullMQ keeps whole, so the data stays the user's. */
export type EnvelopedOptions = JobsOptions & { jobContracts?: JobEnvelope };

export function envelopeOf(job: Job): JobEnvelope {
  // Users' unit tests call `process` with a job that has nothing but data.
  return envelopeIn(job.opts, job.queueName, job.id);
}

/** Empty if the options were copied from another job. */
export function envelopeIn(
  options: EnvelopedOptions | undefined,
  queue: string,
  jobId: string | undefined,
): JobEnvelope {
  const envelope = options?.jobContracts;
  if (!envelope || envelope.jobId !== jobId) return {};
  const { place, moves } = envelope;
  return place && place.moves === moves && place.queue !== queue ? {} : envelope;
}

/** Makes it the envelope of this job, and of no copy. */
export function addressTo(envelope: JobEnvelope, queue: string, jobId: string): JobEnvelope {
  // V8 gives each spread that gains keys a hidden class of its own.
  return Object.assign({}, envelope, { jobId, place: { queue, moves: envelope.moves } });
}

/** `queue` is the one that the envelope's job is in. */
export function turnIn({ turn, origin, jobId = '' }: JobEnvelope, queue: string): Turn | undefined {
  if (!turn) return undefined;
  const { key, concurrency = 1, onFailure = 'continue' } = turn;
  return { id: origin?.id ?? jobId, queue: origin?.queue ?? queue, key, concurrency, onFailure };
}

export function identityOf(job: Job): JobIdentity {
  return { queue: job.queueName, id: job.id ?? '', timestamp: job.timestamp };
}

export function originOf(job: Job): JobIdentity {
  return envelopeOf(job).origin ?? identityOf(job);
}

export function referenceTo(job: Job): JobReference {
  return { queue: job.queueName, jobName: job.name, jobId: job.id ?? '' };
}

/** Options that tie a job to other jobs. The module's own jobs must not get them from a queue's defaults. */
export const TYING_OPTIONS = [
  'parent',
  'failParentOnFailure',
  'continueParentOnFailure',
  'ignoreDependencyOnFailure',
  'removeDependencyOnFailure',
  'deduplication',
  'debounce',
];

const PLACEMENT_OPTIONS = new Set([
  ...TYING_OPTIONS,
  'jobId',
  'partition',
  'timestamp',
  'delay',
  'repeat',
  'repeatJobKey',
  'prevMillis',
  'jobContracts',
]);

/** A job's options without those that placed it in its queue: what a stand-in is added with. */
export function portableOptions(options: JobsOptions): JobsOptions {
  return Object.fromEntries(Object.entries(options).filter(([key]) => !PLACEMENT_OPTIONS.has(key)));
}
