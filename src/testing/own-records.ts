import { randomUUID } from 'node:crypto';
import { type EnvelopedOptions, turnIn } from '../jobs/job-envelope.js';
import type { NewRow } from '../outbox/outbox.store.js';
import { digest } from '../support/digest.js';
import type { EnqueuedJob } from './testing.types.js';

/** Among the options of a row in the outbox, the test application that staged it. */
const OWNER_OPTION = 'jobContractsTest';

/**
 * Gives one test application keys that no other has. So it never meets what an earlier run of the
 * suite has left or what a parallel one is doing, and all that it finds under them is its own.
 */
export class OwnRecords {
  readonly space = randomUUID();
  readonly runIds = new Set<string>();
  /** The `uniqueBy` of staged jobs and of messages, which share a table. */
  readonly outboxKeys = new Set<string>();
  readonly addressKeys = new Set<string>();

  /** Changes a row that is about to be written, perhaps not for the first time. */
  adoptRow(row: NewRow): void {
    const options = JSON.parse(row.options) as Record<string, unknown>;
    row.options = JSON.stringify({ ...options, [OWNER_OPTION]: this.space });
    if (!row.uniqueKey || this.outboxKeys.has(row.uniqueKey)) return;
    row.uniqueKey = digest(this.space, row.uniqueKey);
    this.outboxKeys.add(row.uniqueKey);
  }

  toJob({ queue, name, jobId, data, options }: Omit<NewRow, 'uniqueKey'>): EnqueuedJob {
    const { [OWNER_OPTION]: _, ...opts } = JSON.parse(options) as EnvelopedOptions & {
      [OWNER_OPTION]: string;
    };
    const turn = turnIn(opts.jobContracts ?? {}, queue);
    const partition = turn && {
      partition: { key: turn.key, concurrency: turn.concurrency, onFailure: turn.onFailure },
    };
    return {
      queue,
      name,
      data: JSON.parse(data) as unknown,
      opts: { ...opts, ...partition, jobId },
    };
  }
}
