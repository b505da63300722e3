import { setTimeout as pause } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import type { QueueBase } from 'bullmq';
import { jobEnds } from '../../jobs/bullmq/job-ends.store.js';
import { untraced } from '../../jobs/tracing.js';
import { ignore, settlesWithin } from '../../support/waiting.js';
import { QueueRegistry } from '../queue-registry.js';
import type { Finding } from './turn.types.js';
import { Turnstile } from './turnstile.js';

const MAX_GATHER_MS = 100;
const PATIENCE_MS = 2000;

interface End {
  finding: Finding;
  jobId: string;
  worker: QueueBase;
  /** Set if its turn had a pass when the job started. A time of `performance.now()`. */
  passEndsAt: number | undefined;
}

interface Gathering {
  dueAt: number;
  ends: End[];
  recorded: Promise<void>;
}

/** Holds back the ends of jobs, so that many share one statement and none comes before its pass is over. */
@Injectable()
export class EndGatherer {
  /** By the queues of their partitions. */
  private readonly gatherings = new Map<string, Gathering[]>();

  constructor(
    private readonly turnstile: Turnstile,
    private readonly queues: QueueRegistry,
  ) {}

  /** Reports it within `MAX_GATHER_MS` of now, or of the end of its pass. Never rejects. */
  gather(queue: string, end: End, waitMs: number): Promise<void> {
    const { passEndsAt = 0 } = end;
    const now = performance.now();
    // The clock of Postgres has been set back, and the poll can wait for that.
    if (passEndsAt > now + PATIENCE_MS) return Promise.resolve();
    const from = Math.max(now, passEndsAt);
    let gathering = this.openFor(queue).find(
      ({ dueAt }) => dueAt >= passEndsAt && dueAt <= from + MAX_GATHER_MS,
    );
    if (!gathering) {
      const dueAt = from + Math.min(waitMs, MAX_GATHER_MS);
      const ends: End[] = [];
      const recorded = untraced(() => this.record(queue, ends, dueAt));
      gathering = { dueAt, ends, recorded };
      this.gatherings.set(queue, [...this.openFor(queue), gathering]);
    }
    gathering.ends.push(end);
    return gathering.recorded;
  }

  /** Whether workers of this process are working off a backlog of the queue, and report the ends. */
  isGathering(queue: string): boolean {
    return this.openFor(queue).length > 0;
  }

  private openFor(queue: string): Gathering[] {
    return this.gatherings.get(queue) ?? [];
  }

  private async record(queue: string, ends: End[], dueAt: number): Promise<void> {
    // A timer may be a little early.
    do await pause(Math.max(1, Math.ceil(dueAt - performance.now())));
    while (performance.now() < dueAt);
    const others = this.openFor(queue).filter((gathering) => gathering.ends !== ends);
    this.gatherings.set(queue, others);

    const confirmed = this.confirm(ends);
    const reported = confirmed
      .then((findings) => this.turnstile.report(queue, findings))
      .catch(ignore);
    // A shutdown must not wait for a queue that is down. Its late answer still keeps lost jobs from being restored.
    if (await settlesWithin(confirmed, PATIENCE_MS)) await reported;
  }

  /** A job that was delivered or added again may have started on its pass, which only its queue can tell. */
  private async confirm(ends: End[]): Promise<Finding[]> {
    const passed = ends.filter(({ passEndsAt }) => passEndsAt !== undefined);
    let sure = ends.filter(({ passEndsAt }) => passEndsAt === undefined);
    for (const worker of new Set(passed.map((end) => end.worker))) {
      const own = passed.filter((end) => end.worker === worker);
      sure = sure.concat(await this.stillEnded(worker, own).catch(() => []));
    }
    return sure.map(({ finding }) => finding);
  }

  private async stillEnded(worker: QueueBase, ends: End[]): Promise<End[]> {
    const queue = (worker.closing && this.queues.find(worker.name)) ?? worker;
    const ids = ends.map(({ jobId }) => jobId);
    const found = await jobEnds(queue, ids);
    return ends.filter(({ jobId }) => found.ends.has(jobId));
  }
}
