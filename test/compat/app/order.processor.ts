import assert from 'node:assert/strict';
import { Processor, WorkerHost } from '@nestjs/bullmq';
import { InjectRepository } from '@nestjs/typeorm';
import type { Job } from 'bullmq';
import {
  Acidic,
  AdvisoryLockService,
  Contract,
  DurationContract,
  Exclusive,
  OutboxService,
  RetryOn,
  WorkflowService,
} from 'nestjs-job-contracts';
import type { Repository } from 'typeorm';
import { Entry } from './entry.entity.js';

class OutageError extends Error {}

/** Fails once half way, so that what follows runs on stored results. */
@Processor('orders', { concurrency: 2 })
@Contract(new DurationContract({ max: '1m' }))
@RetryOn(OutageError, { wait: 10 })
export class OrderProcessor extends WorkerHost {
  private hasFailed = false;

  constructor(
    @InjectRepository(Entry) private readonly entries: Repository<Entry>,
    private readonly workflow: WorkflowService,
    private readonly locks: AdvisoryLockService,
    private readonly outbox: OutboxService,
  ) {
    super();
  }

  @Exclusive({ key: (job: Job) => job.name })
  @Acidic({ uniqueBy: 'jobData' })
  async process(): Promise<number> {
    const entry = await this.workflow.step('create', () =>
      this.entries.save(this.entries.create({ text: 'created' })),
    );
    assert.ok(entry instanceof Entry);

    await this.workflow.step('locked', () =>
      this.locks.withLock(entry, async () => {
        await this.entries.manager.transaction((nested) => nested.save(Entry, { text: 'locked' }));
        if (this.hasFailed) return;
        this.hasFailed = true;
        throw new OutageError();
      }),
    );

    await this.workflow.forEach('items', ['a', 'b'], async (text) => {
      await Promise.all([this.entries.insert({ text }), this.entries.count()]);
    });
    await this.workflow.sleep('pause', 10);
    const results = await this.workflow.awaitJobs('await', [
      { queue: 'slow', name: 'write', data: { text: 'awaited' } },
    ]);
    assert.deepEqual([...results], ['awaited']);

    await this.outbox.add('fast', 'write', { text: 'staged and rerouted' });
    return entry.id;
  }
}
