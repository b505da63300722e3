import {
  type BeforeApplicationShutdown,
  Injectable,
  Logger,
  type OnApplicationBootstrap,
} from '@nestjs/common';
import type { Queue } from 'bullmq';
import { jobEnds } from '../../jobs/bullmq/job-ends.store.js';
import { isQueueOutage } from '../../jobs/bullmq/queue-backend.js';
import { identityOf, type JobIdentity } from '../../jobs/job-envelope.js';
import { untraced } from '../../jobs/tracing.js';
import { describeError, quote } from '../../support/errors.js';
import { outageOf } from '../../support/outages.js';
import { PeriodicTask } from '../../support/periodic-task.js';
import { BacklogStore } from '../backlog.store.js';
import { JobMover, movedJobId } from '../job-mover.js';
import { OutboxSettings } from '../outbox.options.js';
import { QueueRegistry } from '../queue-registry.js';
import { Sites } from '../sites.js';
import { EndGatherer } from './end-gatherer.js';
import { judgeTurn } from './judge-turn.js';
import { TurnStore } from './turn.store.js';
import type { Finding, HeldTurn } from './turn.types.js';
import { Turnstile } from './turnstile.js';

const PAGE_SIZE = 1000;
const PAGES_PER_POLL = 2;
const YOUNG_MS = 1000;
/** A route that drops packets gives no error, only a late answer. */
const SILENCE_MS = 2000;

/**
 * Asks the queues what has become of the jobs that hold a place. So a turn ends even if no worker
 * reports it: the job was removed, or its worker has died or does not have this module.
 */
@Injectable()
export class TurnWatch implements OnApplicationBootstrap, BeforeApplicationShutdown {
  private readonly logger = new Logger('OutboxRelay');
  private readonly poll: PeriodicTask;
  private readonly cursors = new Map<string, string>();
  /** A queue that is down does not answer, and must hold up no other. */
  private readonly looking = new Set<string>();
  private readonly failing = new Set<string>();
  private hasStopped = false;
  private outageAt = 0;

  constructor(
    private readonly store: TurnStore,
    private readonly turnstile: Turnstile,
    private readonly ends: EndGatherer,
    private readonly queues: QueueRegistry,
    private readonly sites: Sites,
    private readonly mover: JobMover,
    private readonly backlog: BacklogStore,
    private readonly settings: OutboxSettings,
  ) {
    const round = (): Promise<void> => untraced(() => this.round());
    this.poll = new PeriodicTask(
      'Looking at partitions',
      settings.pollInterval,
      this.logger,
      round,
    );
  }

  onApplicationBootstrap(): void {
    if (this.settings.relay) this.poll.start(0);
  }

  beforeApplicationShutdown(): Promise<void> {
    this.hasStopped = true;
    return this.poll.stop();
  }

  private async round(): Promise<void> {
    const names = this.queues.names().filter((name) => !this.looking.has(name));
    if (names.length === 0) return;
    const askedAt = Date.now();
    const busy = await this.store.busyAmong(names).catch((error: unknown) => {
      // The relay's own poll reports that.
      if (!outageOf(error)) throw error;
    });
    if (!busy || Date.now() - askedAt > SILENCE_MS) this.outageAt = Date.now();
    for (const { name, isAsked } of busy ?? []) void this.look(name, isAsked);
  }

  private async look(name: string, isAsked: boolean): Promise<void> {
    this.looking.add(name);
    try {
      if (isAsked) await this.turnstile.advance(name);
      // Most of the young ones would be reported before the answer came.
      const minAgeMs = this.ends.isGathering(name) ? YOUNG_MS : 0;
      for (let pages = 0; pages < PAGES_PER_POLL && !this.hasStopped; pages++) {
        const page = await this.store.held(name, this.cursors.get(name) ?? '', PAGE_SIZE, minAgeMs);
        if (page.length > 0) await this.check(this.queues.get(name), page);
        this.cursors.set(name, page[PAGE_SIZE - 1]?.rank ?? '');
        if (page.length < PAGE_SIZE) break;
      }
      this.failing.delete(name);
    } catch (error) {
      if (this.hasStopped || this.failing.has(name) || outageOf(error) || isQueueOutage(error))
        return;
      this.failing.add(name);
      this.logger.warn(
        `Looking at the partitions of the queue ${quote(name)} failed and will try again: ${describeError(error)}`,
      );
    } finally {
      this.looking.delete(name);
    }
  }

  private async check(queue: Queue, turns: HeldTurn[]): Promise<void> {
    const at = Date.now();
    const site = this.sites.of(queue);
    const ids = turns.map(({ jobId }) => jobId);
    const { ends, intactSince } = await jobEnds(queue, ids, site);
    if (this.hasStopped) return;
    const findings = turns.flatMap((turn) => {
      const end = ends.get(turn.jobId);
      if (!end && turn.state === 'called') this.turnstile.call(queue.name, turn.jobId);
      const is = judgeTurn(turn, end, { site, intactSince, outageAt: this.outageAt });
      return is ? { ...turn, is, site, at } : [];
    });
    const ended = findings.filter(({ is }) => is === 'ended');
    const moved = ended.length > 0 ? await this.mover.movedAmong(queue.name, ended) : undefined;
    await Promise.all(
      findings.map(async (finding) => {
        const original = { queue: queue.name, id: finding.jobId, timestamp: finding.timestamp };
        if (moved?.has(finding) && (await this.followMove(finding, original))) return;
        await this.turnstile.report(finding.queue, [finding]);
      }),
    );
  }

  /** Resolves to whether a stand-in was found. */
  private async followMove(turn: Finding, original: JobIdentity): Promise<boolean> {
    const id = movedJobId(original);
    // The outbox first: a row leaves it only after its job has reached the queue.
    if ((await this.backlog.waiting([id])).length > 0) return true;
    for (const name of this.queues.names()) {
      const standIn = await this.queues.get(name).getJob(id);
      if (!standIn) continue;
      await this.store.handOver(turn, identityOf(standIn));
      return true;
    }
    return false;
  }
}
