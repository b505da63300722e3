import type { ClaimedRow } from './outbox.store.js';

/** Rows that were written under a courier's lease, and wait for their push. */
export class HandedRows {
  private readonly waiting: { row: ClaimedRow; leasedAt: number }[] = [];

  constructor(private readonly usableMs: number) {}

  get size(): number {
    return this.waiting.length;
  }

  add(rows: ClaimedRow[], leasedAt: number): void {
    for (const row of rows) this.waiting.push({ row, leasedAt });
  }

  /** The lease of a stale row is running out. Any relay may soon claim it, and only one must push it. */
  take(limit = Infinity): { fresh: ClaimedRow[]; stale: ClaimedRow[] } {
    const [fresh, stale]: [ClaimedRow[], ClaimedRow[]] = [[], []];
    const now = Date.now();
    for (const { row, leasedAt } of this.waiting.splice(0, limit)) {
      const ageMs = now - leasedAt;
      (ageMs < this.usableMs ? fresh : stale).push({ ...row, ageMs });
    }
    return { fresh, stale };
  }
}
