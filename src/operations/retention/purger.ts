import { Injectable } from '@nestjs/common';
import type { ClientBase } from 'pg';
import { type Lane, RunListStore } from '../runs/run-list.store.js';
import { FINISHED_STATES } from '../runs/run-states.js';
import type { PurgeResult } from './purge-result.js';
import { type ExpiredRun, type ExpiringTable, MAX_ENTRIES, PurgeStore } from './purge.store.js';
import type { RetentionSettings } from './retention.options.js';

/** Deletes the next few rows of one kind. */
type Batch = (client: ClientBase) => Promise<{ deleted: number; hasMore: boolean }>;

/** Deletes, batch by batch, what had expired when the purge began. */
@Injectable()
export class Purger {
  constructor(
    private readonly store: PurgeStore,
    private readonly runs: RunListStore,
  ) {}

  async purge(settings: RetentionSettings, signal?: AbortSignal): Promise<PurgeResult> {
    const result = { runs: 0, breaches: 0, outboxKeys: 0, retryCounts: 0, complete: false };
    for (const [kind, batch] of await this.plan(settings)) {
      for (let hasMore = true; hasMore;) {
        const done = signal?.aborted ? undefined : await this.store.inTurn(batch);
        if (!done) return result;
        result[kind] += done.deleted;
        hasMore = done.hasMore;
      }
    }
    return { ...result, complete: true };
  }

  private async plan(settings: RetentionSettings): Promise<['runs' | ExpiringTable, Batch][]> {
    const { batchSize } = settings;
    const before = await this.store.timeAgo(settings.keepForMs);
    const rows = (table: ExpiringTable, cutoff: Date): [ExpiringTable, Batch] => [
      table,
      async (client) => {
        const deleted = await this.store.deleteExpired(client, table, cutoff, batchSize);
        return { deleted, hasMore: deleted === batchSize };
      },
    ];
    const lanes = await this.runs.lanes(FINISHED_STATES);
    return [
      ...lanes.map((lane): ['runs', Batch] => ['runs', this.runsOf(lane, before, batchSize)]),
      rows('breaches', await this.store.timeAgo(settings.keepBreachesForMs)),
      rows('outboxKeys', before),
      rows('retryCounts', before),
    ];
  }

  private runsOf(lane: Lane, before: Date, limit: number): Batch {
    // Without it, every batch would walk the index entries of all those before it.
    let after: ExpiredRun | undefined;
    return async (client) => {
      const expired = await this.store.lockExpiredRuns(client, lane, { before, limit, after });
      const runs = withinBudget(expired);
      if (runs.length > 0) await this.store.deleteRuns(client, runs);
      after = runs.at(-1);
      return {
        deleted: runs.length,
        hasMore: expired.length === limit || runs.length < expired.length,
      };
    };
  }
}

/** The first runs whose logs fit one statement together, or the first alone. */
function withinBudget(runs: ExpiredRun[]): ExpiredRun[] {
  let entries = 0;
  return runs.filter((run, index) => (entries += run.entries) <= MAX_ENTRIES || index === 0);
}
