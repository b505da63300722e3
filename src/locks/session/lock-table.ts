import type pg from 'pg';
import { detached } from '../../common/ambient-slot.js';
import { backoff, ignore } from '../../common/waiting.js';
import type { ResolvedKey } from '../lock-key.js';
import {
  type LockLossReason,
  LockLostError,
  LockTableFull,
  TransactionPoolerError,
} from '../lock.errors.js';
import type { Wait } from '../wait.js';
import { LockEntry, WANT_EVERY_MS } from './lock-entry.js';
import { LockSession } from './lock-session.js';

// Releases by this library are announced. Polling finds the rest: psql, a commit, a crash.
const FIRST_POLL_MS = 4;
const LAST_POLL_MS = 100;
const FIRST_RECONNECT_MS = 50;
const LAST_RECONNECT_MS = 1000;
const REFUSAL_LASTS_MS = 10_000;

/** One caller's grip on a session lock. */
export interface Hold {
  readonly entry: LockEntry;
  readonly shared: boolean;
  readonly session: LockSession;
  readonly onLost: (error: Error) => void;
}

/** The session locks of one application, all on one connection that is opened when needed. */
export class LockTable {
  readonly holds = new Set<Hold>();
  readonly entries = new Map<string, LockEntry>();
  /** What last cost a lock or kept the connection from opening. */
  lastError: Error | undefined;
  private current: LockSession | undefined;
  private closedBy: Error | undefined;
  private refusedUntil = 0;

  constructor(
    private readonly config: () => pg.ClientConfig,
    private readonly sessionTimeout: number,
  ) {}

  /** Without `wait` it is one try, by a caller that does not care who else wants the lock. */
  async acquire(
    key: ResolvedKey,
    shared: boolean,
    onLost: Hold['onLost'],
    wait?: Wait,
  ): Promise<Hold | null> {
    let entry = this.entries.get(key.id);
    if (!entry) this.entries.set(key.id, (entry = new LockEntry(key)));
    const { turns } = entry;
    if (!turns.tryTake(shared) && !(wait && (await turns.waitFor(shared, wait)))) return null;
    let hold: Hold | null = null;
    try {
      hold = await (wait?.milliseconds
        ? this.poll(entry, shared, onLost, wait)
        : this.tryLock(entry, shared, onLost, wait !== undefined));
      return hold;
    } finally {
      if (!hold) this.leave(entry);
    }
  }

  /** Never rejects. The next caller's try is sent after the unlock, so it need not wait for it. */
  async release(hold: Hold): Promise<void> {
    if (!this.holds.delete(hold)) return;
    const { entry, shared, session } = hold;
    const { key } = entry;
    session.locksHeld--;
    const unlocked = session.send({ verb: 'unlock', key, shared });
    if (entry.removeHolder()) session.send({ verb: 'free', key, shared }).catch(ignore);
    this.leave(entry);
    try {
      if ((await unlocked) === true) return;
      session.end(new Error('Postgres did not know a lock that this connection had taken.'));
    } catch {
      // The session has ended, and the lock with it.
    }
  }

  /** Lends the connection. One that turns out to have died unnoticed is replaced, once. */
  async use<T>(work: (client: pg.Client, session: LockSession) => Promise<T>): Promise<T> {
    const run = (session: LockSession): Promise<T> =>
      session.use((client) => work(client, session));
    const session = this.session();
    const wasConnected = session.backend !== undefined;
    try {
      return await run(session);
    } catch (error) {
      if (!wasConnected) throw error;
      return run(this.session());
    }
  }

  async close(): Promise<void> {
    this.closedBy ??= new Error('No lock can be taken: the application is shutting down.');
    this.loseAll('shutdown');
    for (const entry of this.entries.values()) entry.wake();
    await this.current?.close(this.closedBy);
  }

  private async poll(
    entry: LockEntry,
    shared: boolean,
    onLost: Hold['onLost'],
    wait: Wait,
  ): Promise<Hold | null> {
    let misses = 0;
    let failures = 0;
    let wantedAt: number | undefined;
    for (;;) {
      const { wakeUps } = entry;
      let pause = Math.min(entry.yieldFor(shared), LAST_POLL_MS);
      if (pause <= 0 || wait.remaining <= 0 || this.closedBy) {
        try {
          const hold = await this.tryLock(entry, shared, onLost, true);
          // Readers that held back for this writer wait to hear that it is done.
          if (hold && wantedAt !== undefined) entry.announcesRelease = true;
          if (hold || wait.remaining <= 0) return hold;
          if (misses === 0 || wait.elapsed - (wantedAt ?? 0) >= WANT_EVERY_MS) {
            wantedAt = wait.elapsed;
            this.current?.send({ verb: 'want', key: entry.key, shared }).catch(ignore);
          }
          pause = backoff(++misses, FIRST_POLL_MS, LAST_POLL_MS);
        } catch (error) {
          const isFinal = error instanceof TransactionPoolerError || error instanceof LockTableFull;
          if (isFinal || this.closedBy || wait.remaining <= 0) throw error;
          pause = backoff(++failures, FIRST_RECONNECT_MS, LAST_RECONNECT_MS);
        }
      }
      wait.throwIfCancelled();
      if (entry.wakeUps !== wakeUps || (await entry.sleep(wait, pause))) misses = 0;
    }
  }

  private async tryLock(
    entry: LockEntry,
    shared: boolean,
    onLost: Hold['onLost'],
    listens: boolean,
    isRetry = false,
  ): Promise<Hold | null> {
    const session = this.session();
    const wasConnected = session.backend !== undefined;
    session.shouldListen ||= listens;
    let answer: boolean | Error;
    try {
      answer = await session.send({ verb: 'lock', key: entry.key, shared });
      const endedBy = session.endedBy ?? this.closedBy;
      if (endedBy) throw endedBy;
    } catch (error) {
      // The connection may have died while it was idle.
      if (isRetry || !wasConnected) throw error;
      return this.tryLock(entry, shared, onLost, listens, true);
    }
    if (answer === false) return null;
    if (answer !== true) throw new LockTableFull(answer);
    const hold: Hold = { entry, shared, session, onLost };
    this.holds.add(hold);
    entry.addHolder(shared);
    session.locksHeld++;
    return hold;
  }

  private leave(entry: LockEntry): void {
    entry.turns.giveBack();
    if (entry.turns.isIdle) this.entries.delete(entry.key.id);
  }

  private session(): LockSession {
    if (this.closedBy) throw this.closedBy;
    this.current?.checkAlive();
    if (!this.current && performance.now() < this.refusedUntil) throw new TransactionPoolerError();
    return (this.current ??= new LockSession(this.config(), this.sessionTimeout, {
      onAnnouncement: (announcement) => this.entries.get(announcement.id)?.hear(announcement),
      onEnd: (session, reason) => this.onSessionEnd(session, reason),
    }));
  }

  private onSessionEnd(session: LockSession, reason: Error): void {
    this.current = undefined;
    if (session.locksHeld > 0 || !session.backend) this.lastError = reason;
    if (reason instanceof TransactionPoolerError) {
      this.refusedUntil = performance.now() + REFUSAL_LASTS_MS;
    }
    this.loseAll('connection', reason);
  }

  private loseAll(reason: LockLossReason, cause?: Error): void {
    // Last taken, first told: for a job that is both @Exclusive and @Acidic, the run decides.
    const lost = [...this.holds].reverse();
    this.holds.clear();
    for (const { entry, onLost } of lost) {
      detached(() => onLost(new LockLostError(entry.key.label, reason, cause && { cause })));
      entry.removeHolder();
      this.leave(entry);
    }
  }
}
