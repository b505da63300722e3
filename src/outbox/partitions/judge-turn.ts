import type { JobEnd } from '../../jobs/bullmq/job-ends.store.js';
import type { Finding, HeldTurn } from './turn.types.js';

/** The worker of a job that BullMQ has failed by itself may be about to have its run undone. */
const GRACE_MS = 10_000;

/** One look at a queue. */
export interface View {
  /** Undefined where nothing brings lost jobs back. */
  site: string | undefined;
  /** Redis has all that it was given after this time. Undefined while recovery has yet to find that out. */
  intactSince: number | undefined;
  /** When Postgres was last out of reach. Until then no worker could begin an undoing. */
  outageAt: number;
}

/** What to record of a turn, if anything. `end` is undefined for a job that is alive. */
export function judgeTurn(
  turn: HeldTurn,
  end: JobEnd | undefined,
  view: View,
): Finding['is'] | undefined {
  const { run, delivery } = turn;
  const isBlocked = turn.state === 'blocked';
  const mayBeLost = turn.blocks && !isIntact(turn, view);
  const seen = mayBeLost && view.intactSince !== undefined ? 'seen' : undefined;
  if (!end) return seen;
  // Recording the failure ends the turn, unless the job has meanwhile found that run to be another's.
  if (end.state === 'failed' && run?.isFinished) return 'failed';
  if (end.state === 'completed' || run?.isFinished) return 'ended';
  if (end.state === 'failed') {
    if (isBlocked) return seen;
    const isEarly = Date.now() - Math.max(end.at, view.outageAt) < GRACE_MS;
    return run?.isOpen && isEarly ? undefined : 'failed';
  }

  // It is missing, and keeps its turn if recovery may bring it back.
  if (!view.site) return 'ended';
  if (view.intactSince === undefined) return undefined;
  if (delivery) return isIntact(delivery, view) ? 'ended' : undefined;
  if (run?.isOpen && run.isWatched) return undefined;
  // Nothing brings a failed job back, and its loss is no decision to go on without it.
  if (mayBeLost) return isBlocked ? undefined : 'failed';
  return 'ended';
}

function isIntact(
  job: { site: string | null; seenAt: number },
  { site, intactSince = Infinity }: View,
): boolean {
  return !site || ((job.site ?? site) === site && job.seenAt > intactSince);
}
