import { settlesWithin } from './waiting.js';

const MAX_LOOK_MS = 1000;

/** Runs tasks one at a time, in order: pg must not be sent a statement while another runs. */
export class Lane {
  /** Settles after the last task so far. */
  tail: Promise<void> = Promise.resolve();
  /** How many tasks it has been given. */
  count = 0;
  private length = 0;
  private readonly leave = (): void => void this.length--;

  get isIdle(): boolean {
    return this.length === 0;
  }

  run<T>(task: () => Promise<T>): Promise<T> {
    this.count++;
    const result = this.length++ === 0 ? task() : this.tail.then(task);
    this.tail = result.then(this.leave, this.leave);
    return result;
  }

  /** Waits for `work`, and resolves to false if the lane has stood empty for `milliseconds` before that. */
  async waitWhileActive(work: Promise<unknown>, milliseconds: number): Promise<boolean> {
    // A look that sees any task counts for nothing, so a long wait takes many.
    const look = Math.min(milliseconds, MAX_LOOK_MS);
    for (let quiet = 0; quiet < milliseconds;) {
      const { count, isIdle } = this;
      if (await settlesWithin(work, look)) return true;
      quiet = isIdle && this.count === count ? quiet + look : 0;
    }
    return false;
  }
}

export const STALL_LIMIT_MS = 30_000;

/** Waits for a nested transaction, whose rollback would otherwise take the caller's statement along. */
export async function waitForNested(lane: Lane, nested: Promise<unknown>): Promise<void> {
  if (await lane.waitWhileActive(nested, STALL_LIMIT_MS)) return;
  throw new Error(
    `A statement waited ${STALL_LIMIT_MS / 1000} s for a nested transaction that sends nothing. ` +
      'If that one awaits work which started outside it, await the work before opening it.',
  );
}
