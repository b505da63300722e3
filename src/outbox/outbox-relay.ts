import {
  type BeforeApplicationShutdown,
  Injectable,
  Logger,
  type OnApplicationBootstrap,
} from '@nestjs/common';
import { Job, Queue } from 'bullmq';
import { isRefusal } from '../jobs/bullmq/queue-backend.js';
import { withTakenIds } from '../jobs/bullmq/strangers.js';
import { JobContractsEvents } from '../jobs/events.js';
import { envelopeOf, originOf } from '../jobs/job-envelope.js';
import { PeriodicTask } from '../support/periodic-task.js';
import { DeliveryStore } from './delivery.store.js';
import { isRandomId, underNewId } from './job-ids.js';
import { OutboxSettings } from './outbox.options.js';
import { type ClaimedRow, type Claim, OutboxStore } from './outbox.store.js';
import { QueueCourier } from './queue-courier.js';
import { QueueRegistry } from './queue-registry.js';
import { Sites } from './sites.js';

/** Delivers staged jobs to the queues that this process knows. Any number of relays may run. */
@Injectable()
export class OutboxRelay implements OnApplicationBootstrap, BeforeApplicationShutdown {
  private readonly couriers = new Map<string, QueueCourier>();
  private readonly poll: PeriodicTask;
  private isOn: boolean;

  constructor(
    private readonly queues: QueueRegistry,
    private readonly store: OutboxStore,
    private readonly deliveries: DeliveryStore,
    private readonly sites: Sites,
    private readonly events: JobContractsEvents,
    private readonly settings: OutboxSettings,
  ) {
    this.isOn = settings.relay;
    this.poll = new PeriodicTask(
      'Looking for staged jobs',
      settings.pollInterval,
      new Logger(OutboxRelay.name),
      () => this.wakeDueQueues(),
    );
  }

  onApplicationBootstrap(): void {
    if (this.isOn) this.poll.start(0);
  }

  async beforeApplicationShutdown(): Promise<void> {
    this.isOn = false;
    await Promise.all([this.poll, ...this.couriers.values()].map((part) => part.stop()));
  }

  /** Starts a delivery and returns at once. */
  wake(queue: string): void {
    if (this.isOn) this.courierOf(queue).wake();
  }

  /** Delivers the rows that `write` has put in the outbox under its lease, which saves claiming them. */
  deliverFrom<T extends { claimed: ClaimedRow[] }>(
    queue: string,
    write: (claim: Claim) => Promise<T>,
  ): Promise<T> {
    if (!this.isOn || !this.queues.find(queue)) return write({ limit: 0, leaseMs: 0 });
    return this.courierOf(queue).deliverFrom(write);
  }

  private courierOf(queue: string): QueueCourier {
    let courier = this.couriers.get(queue);
    if (!courier) {
      const target = this.queues.get(queue);
      courier = new QueueCourier(
        target,
        this.store,
        this.events,
        this.settings.batchSize,
        (...pushed) => this.finish(target, ...pushed),
      );
      this.couriers.set(queue, courier);
    }
    return courier;
  }

  private async finish(
    queue: Queue,
    rows: ClaimedRow[],
    jobs: Job[],
    pushedAt: number,
  ): Promise<void> {
    const site = this.sites.of(queue);
    if (!site) return this.store.remove(rows.map(({ id }) => id));
    const pushed = rows.flatMap((row, index) => {
      const job = jobs[index];
      // Under another id it was dropped as a duplicate of that job, or is held back behind it.
      return job?.id === row.jobId ? { row, job, jobId: row.jobId, timestamp: job.timestamp } : [];
    });
    // BullMQ also drops a job whose id is taken, and answers as if it had added it.
    const dropped = new Set(
      await withTakenIds(
        queue,
        pushed.filter(({ job }) => mayShareId(job)),
      ),
    );
    const again = new Set<ClaimedRow>();
    for (const { row, job } of dropped) {
      if (!isRestoredUnderItsId(job)) continue;
      await this.deliveries.redeliver(row, underNewId(row), envelopeOf(job).runId);
      again.add(row);
    }
    const added = pushed.filter((one) => !dropped.has(one));
    const kept = added.map(({ row, job }) => ({
      id: row.id,
      timestamp: Math.trunc(job.timestamp),
      parentKey: job.parentKey ?? null,
      awaitedBy: (job.parentKey && envelopeOf(job).awaitedBy) || null,
    }));
    const ids = rows.filter((row) => !again.has(row)).map(({ id }) => id);
    await this.wakeStandIns(added);
    await this.deliveries.keep(ids, kept, site, pushedAt);
    if (again.size > 0) this.wake(queue.name);
  }

  /** A run that is over may not know the id that its stand-in has by now, so that is promoted from here. */
  private async wakeStandIns(pushed: { row: ClaimedRow; job: Job }[]): Promise<void> {
    const asleep = pushed.flatMap(({ row, job }) => {
      const runId = job.opts.delay ? envelopeOf(job).runId : undefined;
      return runId ? { job, runId, rowId: row.id } : [];
    });
    const over = await this.deliveries.wakeRuns(asleep);
    for (const { job } of asleep.filter(({ runId }) => over.has(runId))) {
      await job.promote().catch((error: unknown) => {
        if (!isRefusal(error)) throw error;
      });
    }
  }

  private async wakeDueQueues(): Promise<void> {
    const names = this.queues.names();
    if (names.length === 0) return;
    for (const name of await this.store.queuesWithDueRows(names)) this.wake(name);
  }
}

/** Only an id that the user chose can be another job's. */
function mayShareId(job: Job): boolean {
  return !isRandomId(job.id ?? '') && originOf(job).id === job.id;
}

/** The queue had accepted such a job once, so it is no duplicate of the one that has its id now. */
function isRestoredUnderItsId(job: Job): boolean {
  return envelopeOf(job).origin?.id === job.id;
}
