import { type BeforeApplicationShutdown, Injectable, Logger } from '@nestjs/common';
import { Job } from 'bullmq';
import { untraced } from '../../jobs/tracing.js';
import { Batcher } from '../../support/batcher.js';
import { quote } from '../../support/errors.js';
import { ignore, settlesWithin } from '../../support/waiting.js';
import { OutboxRelay } from '../outbox-relay.js';
import { OutboxSettings } from '../outbox.options.js';
import { QueueRegistry } from '../queue-registry.js';
import { TurnAdvanceStore } from './turn-advance.store.js';
import type { Finding } from './turn.types.js';

const MAX_FINDINGS = 1000;
const PATIENCE_MS = 2000;

/** Lets partitioned jobs go when their turn has come: into the outbox, which delivers them as any other. */
@Injectable()
export class Turnstile implements BeforeApplicationShutdown {
  private readonly logger = new Logger('OutboxRelay');
  private readonly batchers = new Map<string, Batcher<Finding[] | undefined, void>>();
  /** For each queue, an advance that has yet to begin, and so serves whoever asks for one. */
  private readonly coming = new Map<string, Promise<void>>();
  private readonly latest = new Map<string, Promise<unknown>>();
  private isOn: boolean;

  constructor(
    private readonly store: TurnAdvanceStore,
    private readonly queues: QueueRegistry,
    private readonly relay: OutboxRelay,
    settings: OutboxSettings,
  ) {
    this.isOn = settings.relay;
  }

  async beforeApplicationShutdown(): Promise<void> {
    this.isOn = false;
    const advances = [...this.latest.values(), ...this.coming.values()];
    await settlesWithin(Promise.allSettled(advances), PATIENCE_MS);
  }

  /** Returns at once. If the advance fails, the request stands for the next poll. */
  wake(queue: string): void {
    if (this.isOn) this.advance(queue).catch(ignore);
  }

  /** Looks at the partitions of the queue for which that has been requested. */
  advance(queue: string): Promise<void> {
    const advance = this.coming.get(queue) ?? this.batcherOf(queue).add(undefined);
    this.coming.set(queue, advance);
    return advance;
  }

  /** `queue` is that of the partition, wherever the job has moved. */
  report(queue: string, findings: Finding[]): Promise<void> {
    return this.batcherOf(queue).add(findings);
  }

  /** Cuts short the wait of a job that has come back. If this fails, a poll tries again. */
  call(queueName: string, jobId: string): void {
    const queue = this.queues.find(queueName);
    if (queue) new Job(queue, '', undefined, {}, jobId).promote().catch(ignore);
  }

  private batcherOf(queue: string): Batcher<Finding[] | undefined, void> {
    const send = (items: (Finding[] | undefined)[]): Promise<void[]> => {
      const sent = untraced(() => this.send(queue, items));
      this.latest.set(queue, sent);
      return sent;
    };
    const batcher = this.batchers.get(queue) ?? new Batcher(send, { maxSize: MAX_FINDINGS });
    this.batchers.set(queue, batcher);
    return batcher;
  }

  private async send(queue: string, items: (Finding[] | undefined)[]): Promise<void[]> {
    if (items.includes(undefined)) this.coming.delete(queue);
    const findings = items.flatMap((item) => item ?? []);
    const { sent, claimed, called, blocked, hasMore } = await this.relay.deliverFrom(
      queue,
      (claim) => this.store.advance(queue, findings, claim),
    );
    if (sent > claimed.length && this.queues.find(queue)) this.relay.wake(queue);
    if (hasMore) this.wake(queue);
    for (const job of called) this.call(job.queue, job.jobId);
    for (const { key, jobId } of blocked) {
      this.logger.warn(
        `The partition ${quote(JSON.parse(key) as string)} of the queue ${quote(queue)} is blocked, ` +
          `because job ${quote(jobId)} has failed. Retry or remove the job, or cancel its run.`,
      );
    }
    return [];
  }
}
