import { Injectable } from '@nestjs/common';
import { AmbientSlot } from '../common/ambient-slot.js';
import type { LockEvent } from '../common/events.js';
import { JobContractsEvents } from '../common/events.service.js';
import type { Fence } from '../common/fence.js';
import type { OpenTransaction } from '../transactions/open-transaction.js';
import { type Footing, Lease } from './lease.js';
import type { ResolvedKey } from './lock-key.js';
import { LockLostError, LockUpgradeError } from './lock.errors.js';
import { SessionLocks } from './session-locks.js';
import type { Wait } from './wait.js';

/** A call that runs under a lease, as the work inside it sees it. */
interface Frame {
  readonly lease: Lease;
  readonly outer: Frame | undefined;
  /** The fence around the call. */
  readonly fence: Fence | undefined;
  /** False once the call has returned: work that outlives it is no holder. */
  isRunning: boolean;
}

/** Who holds which session lock in this application: call chains, and transactions after them. */
@Injectable()
export class Leases {
  /** The leases that stand on a lock in Postgres. */
  readonly roots = new Set<Lease>();
  private readonly frames = new AmbientSlot<Frame>();
  private readonly kept = new WeakMap<object, Map<string, Lease[]>>();

  constructor(
    private readonly sessionLocks: SessionLocks,
    private readonly events: JobContractsEvents,
  ) {}

  /** The lease by which the caller, or its transaction, has the key already. */
  find(key: ResolvedKey, transaction: object | undefined): Lease | undefined {
    let found: Lease | undefined;
    for (let frame = this.frames.get(); frame && !found; frame = frame.outer) {
      const { lease, isRunning } = frame;
      if (isRunning && !lease.hasEnded && lease.key.id === key.id) found = lease;
    }
    // The innermost one: it has the turn in all those around it.
    for (const lease of (transaction && this.kept.get(transaction)?.get(key.id)) ?? []) {
      if (!lease.hasEnded && (!found || lease.depth > found.depth)) found = lease;
    }
    return found;
  }

  /** Null if the wait ran out. `lender` stands for a transaction lock that the caller holds. */
  async take(key: ResolvedKey, shared: boolean, wait: Wait, lender?: Lease): Promise<Lease | null> {
    let lease: Lease | null;
    // A waiter is dismissed early when its own transaction has come to keep the lock.
    do {
      wait.throwIfCancelled();
      const parent = this.find(key, wait.owner) ?? lender;
      lease = await (parent
        ? this.takeWithin(parent, shared, wait)
        : this.takeNew(key, shared, wait));
    } while (!lease && wait.remaining > 0);
    if (!lease) {
      this.emit('not-acquired', key, shared, wait.startedAt);
      return null;
    }
    try {
      wait.throwIfCancelled();
      if (lease.lostBy) throw lease.lostBy;
      return lease;
    } catch (error) {
      await lease.release();
      throw error;
    }
  }

  /** Runs `work` as the holder of `lease`. `fence` is the one around the caller. */
  async enter<T>(lease: Lease, fence: Fence | undefined, work: () => Promise<T>): Promise<T> {
    const frame: Frame = { lease, fence, outer: this.frames.get(), isRunning: true };
    try {
      return await this.frames.run(frame, work);
    } finally {
      frame.isRunning = false;
    }
  }

  /** The fences around each holder that the caller is inside of. */
  *outerFences(): Iterable<Fence> {
    for (let frame = this.frames.get(); frame; frame = frame.outer) {
      if (frame.fence) yield frame.fence;
    }
  }

  /** Keeps `lease` until the transaction ends, which cannot commit if the lease is lost first. */
  keep(lease: Lease, transaction: OpenTransaction): void {
    if (lease.lostBy) return transaction.abort(lease.lostBy);
    const { outermost } = transaction;
    const byKey = this.keptBy(transaction);
    const kept = byKey.get(lease.key.id) ?? [];
    if (kept.some((other) => lease.isWithin(other))) return;
    byKey.set(lease.key.id, [...kept, lease]);
    lease.retain();
    lease.onLost((error) => this.kept.has(outermost) && transaction.abort(error));
    lease.footing.queue?.dismiss(outermost);
  }

  async releaseAll(): Promise<void> {
    const lose = async (lease: Lease): Promise<void> =>
      lease.lose(new LockLostError(lease.key.label, 'released'));
    await Promise.all([...this.roots].map(lose));
  }

  private keptBy(transaction: OpenTransaction): Map<string, Lease[]> {
    const { outermost } = transaction;
    const known = this.kept.get(outermost);
    if (known) return known;
    const byKey = new Map<string, Lease[]>();
    // First, since a callback after the commit may want one of these locks.
    transaction.onEnd(() => {
      this.kept.delete(outermost);
      return Promise.all([...byKey.values()].flat().map(async (lease) => lease.release()));
    }, 'first');
    this.kept.set(outermost, byKey);
    return byKey;
  }

  private async takeNew(key: ResolvedKey, shared: boolean, wait: Wait): Promise<Lease | null> {
    const { table } = this.sessionLocks;
    this.sessionLocks.isNeeded = true;
    const state: { lease?: Lease; lostBy?: Error } = {};
    const onLost = (error: Error): void => {
      state.lostBy = error;
      void state.lease?.lose(error);
    };
    const asking = table.acquire(key, shared, onLost, wait);
    const hold = await wait.bound(asking, (late) => table.release(late));
    if (!hold) return null;
    if (state.lostBy) throw state.lostBy;
    const lease = (state.lease = new Lease(key, shared, {
      queue: hold.entry.turns,
      check: hold.session.checkAlive,
      release: (ended) => {
        this.roots.delete(ended);
        const released = table.release(hold);
        this.emit(ended.lostBy ? 'lost' : 'released', key, shared, ended.since);
        return released;
      },
    }));
    this.roots.add(lease);
    this.emit('acquired', key, shared, wait.startedAt);
    return lease;
  }

  private async takeWithin(parent: Lease, shared: boolean, wait: Wait): Promise<Lease | null> {
    const { key, turns } = parent;
    if (parent.root.shared && !shared) throw new LockUpgradeError(key.label);
    parent.retain();
    let hasTurn = false;
    try {
      hasTurn = turns.tryTake(shared) || (await turns.waitFor(shared, wait));
    } finally {
      if (!hasTurn) await parent.release();
    }
    if (!hasTurn) return null;
    const footing: Footing = {
      queue: turns,
      release: () => {
        turns.giveBack();
        return parent.release();
      },
    };
    const lease = new Lease(key, shared, footing, parent);
    if (parent.lostBy) void lease.lose(parent.lostBy);
    return lease;
  }

  private emit(type: LockEvent['type'], key: ResolvedKey, shared: boolean, since: number): void {
    const durationMs = performance.now() - since;
    this.events.emit('lock', { type, key: key.label, shared, scope: 'session', durationMs });
  }
}
