import { createHash } from 'node:crypto';

/** Numbers that depend on their seed alone. */
export class Random {
  private drawn = 0;

  constructor(private readonly seed: string) {}

  /** From `min` to `max`, both included. */
  int(min: number, max: number): number {
    const hash = createHash('md5').update(`${this.seed}/${this.drawn++}`).digest();
    return min + (hash.readUInt32BE() % (max - min + 1));
  }

  pick<T>(items: readonly T[]): T {
    return items[this.int(0, items.length - 1)] as T;
  }

  shuffle<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.flatMap(() => left.splice(this.int(0, left.length - 1), 1));
  }
}
