import { Injectable } from '@nestjs/common';
import { untraced } from '../../jobs/tracing.js';
import { detached } from '../../support/ambient-slot.js';
import { ignore } from '../../support/waiting.js';
import { TurnStore } from './turn.store.js';
import type { Admission, PassRequest } from './turn.types.js';

/** A pass holds up the next job of its key, so it lasts only for this share of the wait for a worker. */
const LIFE_SHARE = 0.5;
const MAX_LIFE_MS = 200;
/** Each request covers two of these periods, which leaves the third for delays. */
const PERIODS_PER_LIFE = 3;
/** Where fewer jobs start in a period, their own checks cost less. */
const MIN_STARTS = 8;
const MAX_PASSES = 1000;

/** Postgres gave it between these two times of `performance.now()`. */
interface Pass {
  admission: Admission;
  askedAt: number;
  answeredAt: number;
}

/** What this process knows of one queue's next jobs. */
class Outlook {
  /** By the ids of their turns. */
  readonly passes = new Map<string, Pass>();
  lastRank = 0;
  isAsking = false;
  periodFrom = performance.now();
  starts = 0;
  private startsPerMs = 0;

  /** Ends the period at the job with this rank. Returns how many jobs all workers start in a millisecond. */
  endPeriod(rank: number, now: number): number {
    for (const [id, { admission, askedAt }] of this.passes) {
      const isTakenElsewhere = admission.rank < rank;
      if (isTakenElsewhere) this.starts++;
      if (isTakenElsewhere || now >= askedAt + admission.passMs) this.passes.delete(id);
    }
    // Smoothed, since a busy process starts jobs in bursts.
    this.startsPerMs = (this.startsPerMs + this.starts / (now - this.periodFrom)) / 2;
    [this.starts, this.periodFrom] = [0, now];
    return this.startsPerMs;
  }
}

/**
 * Spares short jobs in a backlog a round trip each, by checking the turns of the next ones together.
 * Each gets a pass, and no process ends a turn while its pass lasts. So a wrong guess only costs time.
 */
@Injectable()
export class TurnPasses {
  private readonly outlooks = new Map<string, Outlook>();

  constructor(private readonly store: TurnStore) {}

  /** What a check of the turn would say now, if this process has a pass for it. */
  take(queue: string, id: string): Admission | undefined {
    const passes = this.outlooks.get(queue)?.passes;
    const pass = passes?.get(id);
    if (!pass) return undefined;
    passes?.delete(id);
    const { admission, askedAt, answeredAt } = pass;
    const now = performance.now();
    if (now >= askedAt + admission.passMs) return undefined;
    const ageMs = now - answeredAt;
    return { ...admission, heldMs: admission.heldMs + ageMs, passMs: admission.passMs - ageMs };
  }

  /** Notes the start of a job that has waited for a worker, and asks for passes if that is worth it. */
  lookAhead(queue: string, { rank, heldMs }: Admission): void {
    const outlook = this.outlookOf(queue);
    outlook.starts++;
    const lifeMs = Math.min(heldMs * LIFE_SHARE, MAX_LIFE_MS);
    const [now, periodMs] = [performance.now(), lifeMs / PERIODS_PER_LIFE];
    if (now < outlook.periodFrom + periodMs || outlook.isAsking) return;

    const starts = Math.round(outlook.endPeriod(rank, now) * periodMs);
    const limit = Math.min(2 * starts, MAX_PASSES) - outlook.passes.size;
    if (starts < MIN_STARTS || limit <= 0) return;
    const after = outlook.passes.size > 0 ? outlook.lastRank : rank;
    // If it fails, each job is checked by itself, and that reports the trouble.
    detached(() => untraced(() => this.ask(queue, { after, limit, lifeMs }))).catch(ignore);
  }

  async ask(queue: string, request: PassRequest): Promise<void> {
    const outlook = this.outlookOf(queue);
    outlook.isAsking = true;
    try {
      const askedAt = performance.now();
      const admissions = await this.store.grantPasses(queue, request);
      const answeredAt = performance.now();
      for (const admission of admissions)
        outlook.passes.set(admission.id, { admission, askedAt, answeredAt });
      outlook.lastRank = Math.max(request.after, ...admissions.map(({ rank }) => rank));
    } finally {
      outlook.isAsking = false;
    }
  }

  private outlookOf(queue: string): Outlook {
    let outlook = this.outlooks.get(queue);
    if (!outlook) this.outlooks.set(queue, (outlook = new Outlook()));
    return outlook;
  }
}
