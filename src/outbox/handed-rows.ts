import type { ClaimedRow } from './outbox.store.js';

/** Rows that were written under a courier's lease, and wait for their push. */
export class HandedRows {
  private batches: { rows: ClaimedRow[]; usableUntil: number }[] = [];

  get size(): number {
    return this.batches.reduce((sum, { rows }) => sum + rows.length, 0);
  }

  add(rows: ClaimedRow[], usableUntil: number): void {
    if (rows.length > 0) this.batches.push({ rows, usableUntil });
  }

  /** Drops the rows whose lease is running out. Any relay may claim those, and each must be pushed by one. */
  take(): ClaimedRow[] {
    const now = Date.now();
    return this.batches
      .splice(0)
      .flatMap(({ rows, usableUntil }) => (now < usableUntil ? rows : []));
  }
}
