import { detached } from './ambient-slot.js';

interface Entry<Item, Result> {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/**
 * Serves concurrent callers with one statement. No timer is involved: a batch is whatever arrived
 * in this turn of the event loop, or while the batch before it was in flight.
 */
export class Batcher<Item, Result> {
  private readonly waiting: Entry<Item, Result>[] = [];
  private busy = false;

  /** `send` returns one result per item, in order. If it throws, every caller in the batch fails. */
  constructor(
    private readonly send: (items: Item[]) => Promise<Result[]>,
    private readonly maxSize = 200,
  ) {}

  add(item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ item, resolve, reject });
      if (this.busy) return;
      this.busy = true;
      detached(() => setImmediate(() => void this.drain()));
    });
  }

  private async drain(): Promise<void> {
    while (this.waiting.length > 0) {
      const batch = this.waiting.splice(0, this.maxSize);
      try {
        const results = await this.send(batch.map((entry) => entry.item));
        batch.forEach((entry, index) => entry.resolve(results[index] as Result));
      } catch (error) {
        batch.forEach((entry) => entry.reject(error));
      }
    }
    this.busy = false;
  }
}
