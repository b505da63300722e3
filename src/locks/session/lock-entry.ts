import type { ResolvedKey } from '../lock-key.js';
import { Turns } from '../turns.js';
import type { Wait } from '../wait.js';
import type { Announcement } from './session.store.js';

/** A waiter repeats its `want` this often, for holders that have come since. */
export const WANT_EVERY_MS = 1000;
const WANT_LASTS_MS = 1.5 * WANT_EVERY_MS;
/** Time for a waiter elsewhere to hear of a release and take the lock. */
const HEAD_START_MS = 10;

/**
 * What this process knows of one key while it holds or wants it. Postgres lets a session take its
 * own lock again, so callers here take turns first, and only then ask Postgres.
 */
export class LockEntry {
  readonly turns = new Turns();
  /** How many callers hold it in Postgres. */
  holders = 0;
  isShared = false;
  /** Whether another process should hear of the release. */
  announcesRelease = false;
  /** Counts news of the lock, which may come while a try is on its way and nobody sleeps. */
  wakeUps = 0;
  private isWanted = false;
  private everyoneYieldsUntil = 0;
  private readersYieldUntil = 0;
  private sleepers: Set<(woken: boolean) => void> | undefined;

  constructor(readonly key: ResolvedKey) {}

  /** How long a caller that can wait should leave the lock to others, lest they starve. */
  yieldFor(shared: boolean): number {
    const until = Math.max(this.everyoneYieldsUntil, shared ? this.readersYieldUntil : 0);
    return until && until - performance.now();
  }

  /** Keeps new shared holders from joining those who are in a writer's way. */
  holdBackReaders(milliseconds: number): void {
    if (this.holders === 0 || !this.isShared) return;
    this.readersYieldUntil = Math.max(this.readersYieldUntil, performance.now() + milliseconds);
  }

  admitReaders(): void {
    this.readersYieldUntil = 0;
    this.wake();
  }

  hear({ verb, shared }: Announcement): void {
    if (verb === 'free') {
      // Another process has had its turn.
      this.everyoneYieldsUntil = 0;
      return shared ? this.wake() : this.admitReaders();
    }
    if (verb !== 'want' || (shared && this.isShared && this.holders > 0)) return;
    // Also with no holder: news arrives with the answer to a hand-over, before the next one has it.
    this.isWanted = this.announcesRelease = true;
    this.holdBackReaders(WANT_LASTS_MS);
  }

  addHolder(shared: boolean): void {
    this.holders++;
    this.isShared = shared;
  }

  /** Returns whether to tell the other processes. */
  removeHolder(): boolean {
    if (--this.holders > 0 || !this.announcesRelease) return false;
    if (this.isWanted) this.everyoneYieldsUntil = performance.now() + HEAD_START_MS;
    this.isWanted = this.announcesRelease = false;
    return true;
  }

  /** Resolves to true as soon as there is news of the lock. */
  sleep(wait: Wait, milliseconds: number): Promise<boolean> {
    const sleepers = (this.sleepers ??= new Set());
    return wait.until((wake) => {
      sleepers.add(wake);
      return () => sleepers.delete(wake);
    }, milliseconds);
  }

  wake(): void {
    this.wakeUps++;
    this.sleepers?.forEach((wake) => wake(true));
  }
}
