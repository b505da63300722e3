import type { Fence } from '../common/fence.js';
import type { ResolvedKey } from './lock-key.js';
import { LockLostError } from './lock.errors.js';
import { Turns } from './turns.js';

/** What a lease stands on: a lock in Postgres, or a turn inside another lease. */
export interface Footing {
  /** The queue in which others wait for this lease to end. */
  readonly queue?: Turns;
  /** Has the lease lost at once if its connection is overdue. */
  readonly check?: () => void;
  release(lease: Lease): Promise<void> | undefined;
}

/**
 * One call's claim on a key. A re-entrant call gets a child of the lease that it runs under, and
 * children take turns, so concurrent branches inside a holder still exclude each other. A lease
 * lasts until its call, its children and the transaction that keeps it are all done.
 */
export class Lease {
  readonly since = performance.now();
  readonly root: Lease;
  readonly depth: number;
  lostBy: Error | undefined;
  hasEnded = false;
  private users = 1;
  private nestedTurns: Turns | undefined;
  private children: Set<Lease> | undefined;
  private lossListeners: ((error: Error) => void)[] | undefined;
  private fence: Fence | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    readonly key: ResolvedKey,
    readonly shared: boolean,
    readonly footing: Footing,
    readonly parent?: Lease,
  ) {
    this.root = parent?.root ?? this;
    this.depth = parent ? parent.depth + 1 : 0;
    if (parent) (parent.children ??= new Set()).add(this);
  }

  get turns(): Turns {
    return (this.nestedTurns ??= new Turns());
  }

  isWithin(other: Lease): boolean {
    return this === other || (this.parent?.isWithin(other) ?? false);
  }

  /** Closes `fence` when the lease is lost. */
  guard(fence: Fence): void {
    this.fence = fence;
    fence.beforeCheck = this.root.footing.check;
    if (this.lostBy) fence.close(this.lostBy);
  }

  expireIn(milliseconds: number): void {
    if (this.hasEnded) return;
    const expire = (): void => void this.lose(new LockLostError(this.key.label, 'ttl'));
    this.timer = setTimeout(expire, milliseconds);
  }

  onLost(listener: (error: Error) => void): void {
    (this.lossListeners ??= []).push(listener);
  }

  retain(): void {
    this.users++;
  }

  release(): Promise<void> | undefined {
    return --this.users === 0 ? this.end() : undefined;
  }

  /** The work is cut off before the lock is let go. */
  lose(error: Error): Promise<void> | undefined {
    if (this.hasEnded || this.lostBy) return undefined;
    this.lostBy = error;
    // Or the last child to go would end it, and nobody here could await that.
    this.retain();
    this.fence?.close(error);
    this.lossListeners?.forEach((listener) => listener(error));
    this.children?.forEach((child) => void child.lose(error));
    return this.end();
  }

  private end(): Promise<void> | undefined {
    if (this.hasEnded) return undefined;
    this.hasEnded = true;
    clearTimeout(this.timer);
    this.parent?.children?.delete(this);
    return this.footing.release(this);
  }
}
