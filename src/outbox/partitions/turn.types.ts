import type { ClaimedRow } from '../outbox.store.js';

/** What someone has found out about the job of a turn. It counts only if `stamp` is still the turn's. */
export interface Finding {
  id: string;
  line: string;
  stamp: string;
  /** `ended`: completed or removed. `seen`: still in its queue. */
  is: 'ended' | 'failed' | 'seen';
  site: string | undefined;
  /** A time of this process at which the queue had the job. */
  at: number;
}

export interface Advance {
  /** How many jobs went to the outbox. */
  sent: number;
  /** The first of those, which went there leased to the caller. */
  claimed: ClaimedRow[];
  /** Jobs that waited in their queues, and have a place now. */
  called: { queue: string; jobId: string }[];
  /** Partitions that have just become blocked. The key is JSON. */
  blocked: { key: string; jobId: string }[];
  hasMore: boolean;
}

export interface Start {
  id: string;
  jobId: string;
  runId: string | undefined;
}

/** `stamp` is null for a job that another has taken the turn from. */
export interface Admission {
  line: string;
  state: string;
  stamp: string | null;
  /** For how long it has had its place. */
  heldMs: number;
}

/** A turn that holds a place, and whose job has left the outbox. Times are by the clock of Postgres. */
export interface HeldTurn extends Pick<Finding, 'id' | 'line' | 'stamp'> {
  queue: string;
  state: 'called' | 'out' | 'blocked';
  blocks: boolean;
  jobId: string;
  timestamp: number;
  site: string | null;
  seenAt: number;
  delivery: { site: string; seenAt: number } | null;
  run: { isOpen: boolean; isFinished: boolean; isWatched: boolean } | null;
}
