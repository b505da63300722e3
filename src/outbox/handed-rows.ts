import type { ClaimedRow } from './outbox.store.js';

/** Rows that were written under a courier's lease, and wait for their push. */
export class HandedRows {
  private batches: { rows: ClaimedRow[]; leasedAt: number }[] = [];

  constructor(private readonly usableMs: number) {}

  get size(): number {
    return this.batches.reduce((sum, { rows }) => sum + rows.length, 0);
  }

  add(rows: ClaimedRow[], leasedAt: number): void {
    if (rows.length > 0) this.batches.push({ rows, leasedAt });
  }

  /** The lease of a stale row is running out. Any relay may soon claim it, and only one must push it. */
  take(): { fresh: ClaimedRow[]; stale: ClaimedRow[] } {
    const [fresh, stale]: [ClaimedRow[], ClaimedRow[]] = [[], []];
    for (const { rows, leasedAt } of this.batches.splice(0)) {
      const ageMs = Date.now() - leasedAt;
      for (const row of rows) (ageMs < this.usableMs ? fresh : stale).push({ ...row, ageMs });
    }
    return { fresh, stale };
  }
}
