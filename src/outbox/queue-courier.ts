import { Logger } from '@nestjs/common';
import { Job, type Queue } from 'bullmq';
import { isParentMissing } from '../jobs/bullmq/child.js';
import { isQueueOutage } from '../jobs/bullmq/queue-backend.js';
import { asStaged } from '../jobs/bullmq/queue-defaults.js';
import type { JobContractsEvents, OutboxEvent } from '../jobs/events.js';
import { untraced } from '../jobs/tracing.js';
import { detached } from '../support/ambient-slot.js';
import { describeError, quote, toError } from '../support/errors.js';
import { backoff, ignore, settlesWithin } from '../support/waiting.js';
import { HandedRows } from './handed-rows.js';
import type { ClaimedRow, Claim, OutboxStore } from './outbox.store.js';

const LEASE_MS = 10_000;
const PATIENCE_MS = 2000;
const WARN_AFTER_MS = 6000;
const MAX_PUSH_MS = 60_000;
const MAX_BACKOFF_MS = 5000;
const MAX_REFUSALS = 5;
/** Handed rows wait in memory for this many pushes at most. */
const HANDED_BATCHES = 5;
const MAX_HANDED = 1000;

class NoAnswerError extends Error {
  override readonly name = 'NoAnswerError';
  override readonly message = 'The queue does not answer.';
}

/** Carries one queue's rows to it, so that a queue that is down holds up no other. */
export class QueueCourier {
  private readonly logger = new Logger('OutboxRelay');
  private trip: Promise<void> | undefined;
  private isWanted = false;
  // A push that hangs needs the rest of the lease to extend it.
  private readonly handed = new HandedRows(LEASE_MS / 2);
  private isStopped = false;
  private failures = 0;
  private hasWarned = false;
  private notBefore = 0;

  constructor(
    private readonly queue: Queue,
    private readonly store: OutboxStore,
    private readonly events: JobContractsEvents,
    private readonly batchSize: number,
    /** Takes rows out of the outbox that have become these jobs. */
    private readonly finish: (rows: ClaimedRow[], jobs: Job[], pushedAt: number) => Promise<void>,
  ) {}

  /** During a back-off this does nothing, and the relay's next poll comes back to it. */
  wake(): void {
    this.isWanted = true;
    this.setOff();
  }

  async deliverFrom<T extends { claimed: ClaimedRow[] }>(
    write: (claim: Claim) => Promise<T>,
  ): Promise<T> {
    const room = Math.min(HANDED_BATCHES * this.batchSize, MAX_HANDED) - this.handed.size;
    // Rows that wait for a claim have waited longer.
    const limit = this.isWanted || this.failures > 0 ? 0 : room;
    const leasedAt = Date.now();
    const written = await write({ limit, leaseMs: LEASE_MS });
    this.handed.add(written.claimed, leasedAt);
    if (written.claimed.length > 0) this.setOff();
    if (!this.trip) await this.giveBackHanded();
    return written;
  }

  async stop(): Promise<void> {
    if (this.trip) await settlesWithin(this.trip, PATIENCE_MS);
    this.isStopped = true;
    await settlesWithin(this.giveBackHanded(), PATIENCE_MS);
  }

  private setOff(): void {
    if (this.trip || this.isStopped || Date.now() < this.notBefore) return;
    // A trip serves many callers, so it belongs to the context and the trace of none.
    this.trip = detached(() => untraced(() => this.deliverAll()));
  }

  private async deliverAll(): Promise<void> {
    try {
      // Commits in this turn of the event loop share the first batch.
      await new Promise(setImmediate);
      if (this.failures > 0) await this.probe().catch((error: unknown) => this.explain(error));
      while ((this.isWanted || this.handed.size > 0) && !this.isStopped) {
        const { fresh, stale } = this.handed.take(this.batchSize);
        await this.deliver(fresh);
        if (stale.length > 0) await this.leaveForClaim(stale);
        if (!this.isWanted || this.handed.size > 0) continue;
        this.isWanted = false;
        const rows = await this.store.claim(this.queue.name, {
          limit: this.batchSize,
          leaseMs: LEASE_MS,
        });
        await this.deliver(rows);
        if (rows.length === this.batchSize) this.isWanted = true;
      }
      if (this.hasWarned) this.logger.log(`Jobs reach the queue ${quote(this.queue.name)} again.`);
      [this.failures, this.hasWarned] = [0, false];
    } catch (error) {
      this.failures++;
      this.warnOnce(error);
      this.notBefore = Date.now() + backoff(this.failures, 200, MAX_BACKOFF_MS);
    } finally {
      this.trip = undefined;
    }
    await this.giveBackHanded();
  }

  /** Spares them the rest of their lease, when this courier cannot go on. */
  private async giveBackHanded(): Promise<void> {
    const { fresh, stale } = this.handed.take();
    if (fresh.length + stale.length > 0) await this.leaveForClaim([...stale, ...fresh]);
  }

  private async leaveForClaim(handed: ClaimedRow[]): Promise<void> {
    const ids = handed.map(({ id }) => id);
    await this.store.endFirstLease(ids, LEASE_MS).catch(ignore);
    this.isWanted = true;
  }

  private warnOnce(error: unknown): void {
    if (this.hasWarned || this.isStopped) return;
    this.hasWarned = true;
    this.logger.warn(
      `Staged jobs for the queue ${quote(this.queue.name)} are kept until they can be ` +
        `delivered: ${describeError(error)}`,
    );
  }

  /** While the queue is down no row is claimed, so none would learn why. */
  private async explain(error: unknown): Promise<never> {
    await this.store.explainNext(this.queue.name, describeError(error)).catch(ignore);
    throw error;
  }

  private async deliver(rows: ClaimedRow[]): Promise<void> {
    if (rows.length === 0) return;
    const ids = rows.map(({ id }) => id);
    const pushedAt = Date.now();
    let jobs: Job[];
    try {
      jobs = await this.push(rows, ids);
    } catch (error) {
      if (!(await this.isOutage(error))) return this.isolate(rows, error);
      this.emit('failed', rows, error);
      await this.store.giveBack(ids, describeError(error));
      throw error;
    }
    await this.finish(rows, jobs, pushedAt);
    this.emit('delivered', rows);
  }

  /** Halves a batch that was refused until the rows at fault stand alone. */
  private async isolate(rows: ClaimedRow[], error: unknown): Promise<void> {
    const [row] = rows;
    if (!row || rows.length > 1) {
      await this.deliver(rows.slice(0, rows.length >> 1));
      return this.deliver(rows.slice(rows.length >> 1));
    }
    if (isParentMissing(describeError(error)) && (await this.store.dropParent(row))) {
      this.isWanted = true;
      return;
    }
    const isSetAside = await this.store.recordRefusal(row.id, describeError(error), MAX_REFUSALS);
    this.emit(isSetAside ? 'set-aside' : 'failed', rows, error);
    if (!isSetAside) return;
    this.logger.error(
      `The queue ${quote(this.queue.name)} refuses the staged job ${quote(row.name)}, so outbox ` +
        `row ${row.id} is set aside: ${describeError(error)}`,
    );
  }

  private async push(rows: ClaimedRow[], ids: string[]): Promise<Job[]> {
    const push = this.queue.addBulk(
      rows.map(({ name, data, options, jobId }) => ({
        name,
        data: JSON.parse(data) as unknown,
        opts: Object.assign(asStaged(this.queue, options), { jobId }),
      })),
    );
    // A Redis client sends what it holds when it reconnects. Keeping the lease until then stops
    // other relays from lining up the same rows.
    for (let waited = 0; !(await settlesWithin(push, PATIENCE_MS)); waited += PATIENCE_MS) {
      const silence = new NoAnswerError();
      // Until this push ends, further rows are left for a claim, which another relay may make.
      this.isWanted = true;
      await this.giveBackHanded();
      if (this.isStopped || waited >= MAX_PUSH_MS) throw silence;
      if (waited + PATIENCE_MS >= WARN_AFTER_MS) this.warnOnce(silence);
      await this.store.extendLease(ids, LEASE_MS, describeError(silence)).catch(ignore);
    }
    // The Postgres backend reports a missing parent as a negative id.
    const refused = (await push).find(
      ({ id }, index) => id !== rows[index]?.jobId && Number(id) < 0,
    );
    if (refused)
      throw new Error(`BullMQ answered with the code ${refused.id}. Is its parent gone?`);
    return push;
  }

  private async isOutage(error: unknown): Promise<boolean> {
    if (error instanceof NoAnswerError || isQueueOutage(error)) return true;
    return this.probe().then(
      () => false,
      () => true,
    );
  }

  private async probe(): Promise<void> {
    const answer = this.queue.isPaused();
    if (!(await settlesWithin(answer, PATIENCE_MS))) throw new NoAnswerError();
    await answer;
  }

  private emit(type: OutboxEvent['type'], rows: ClaimedRow[], error?: unknown): void {
    this.events.emit('outbox', {
      type,
      queue: this.queue.name,
      count: rows.length,
      lagMs: rows[0]?.ageMs ?? 0,
      ...(error !== undefined && { error: toError(error) }),
    });
  }
}
