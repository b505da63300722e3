import { detached } from './ambient-slot.js';

interface Entry<Item, Result> {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

export interface BatcherOptions {
  maxSize?: number;
  /** The size that a batch should wait for, `MAX_LINGER_MS` at most. By default it waits for nobody. */
  wantedSize?: () => number;
}

const MAX_LINGER_MS = 4;

/**
 * Serves concurrent callers with one statement. A batch is whatever arrived in this turn of the
 * event loop, or while the batch before it was in flight.
 */
export class Batcher<Item, Result> {
  private readonly waiting: Entry<Item, Result>[] = [];
  private busy = false;
  private stopLingering: (() => void) | undefined;

  /** `send` returns one result per item, in order. If it throws, every caller in the batch fails. */
  constructor(
    private readonly send: (items: Item[]) => Promise<Result[]>,
    private readonly options: BatcherOptions = {},
  ) {}

  add(item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ item, resolve, reject });
      if (this.stopLingering && !this.isTooSmall) this.stopLingering();
      if (this.busy) return;
      this.busy = true;
      detached(() => setImmediate(() => void this.drain()));
    });
  }

  private get isTooSmall(): boolean {
    return this.waiting.length < (this.options.wantedSize?.() ?? 0);
  }

  private async drain(): Promise<void> {
    while (this.waiting.length > 0) {
      if (this.isTooSmall) await this.linger();
      const batch = this.waiting.splice(0, this.options.maxSize ?? 200);
      try {
        const results = await this.send(batch.map((entry) => entry.item));
        batch.forEach((entry, index) => entry.resolve(results[index] as Result));
      } catch (error) {
        batch.forEach((entry) => entry.reject(error));
      }
    }
    this.busy = false;
  }

  private linger(): Promise<void> {
    return new Promise((resolve) => {
      this.stopLingering = () => {
        this.stopLingering = undefined;
        clearTimeout(timer);
        resolve();
      };
      const timer = setTimeout(this.stopLingering, MAX_LINGER_MS);
    });
  }
}
