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
  id: string;
  line: string;
  state: string;
  stamp: string | null;
  /** Rises in about the order in which jobs reach their queue. */
  rank: number;
  /** For how long it has had its place. */
  heldMs: number;
  /** For how long the job may yet start on a pass, in any process. Negative if it has none. */
  passMs: number;
}

/** For the `limit` turns that come after the rank `after`. */
export interface PassRequest {
  after: number;
  limit: number;
  lifeMs: number;
}

/** A turn that holds a place, and whose job has left the outbox. Times are by the clock of Postgres. */
export interface HeldTurn extends Pick<Finding, 'id' | 'line' | 'stamp'> {
  rank: string;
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
