import { Injectable, Logger } from '@nestjs/common';
import type { Job } from 'bullmq';
import { workerOf } from '../../jobs/bullmq/queue-backend.js';
import { Postponement, Setback } from '../../jobs/control-errors.js';
import type { JobAttempt } from '../../jobs/job-attempt.js';
import { identityOf, type Turn } from '../../jobs/job-envelope.js';
import { Batcher } from '../../support/batcher.js';
import { describeError, toError } from '../../support/errors.js';
import { backoff, ignore } from '../../support/waiting.js';
import { Sites } from '../sites.js';
import { EndGatherer } from './end-gatherer.js';
import { TurnEntryStore } from './turn-entry.store.js';
import { TurnPasses } from './turn-passes.js';
import { TurnStore } from './turn.store.js';
import type { Admission, Start } from './turn.types.js';
import { Turnstile } from './turnstile.js';

const FIRST_WAIT_MS = 1000;
const MAX_SETBACK_MS = 5000;
/** A job that has come back is woken when it has a place, so this is only a safeguard. */
const MAX_WAIT_MS = 600_000;
/** After a job that waited this long for a worker, the next would wait too, and gains nothing from haste. */
const BACKLOG_MS = 100;
/** Its end waits for others for this share of that time, so the queue does not run dry meanwhile. */
const GATHER_SHARE = 0.25;

interface Admitted {
  turn: Turn;
  line: string;
  stamp: string;
  attempt: JobAttempt;
  gatherMs: number;
  passEndsAt: number | undefined;
}

/** A worker's part in partitions: starts a job only in its turn, and passes the turn on at its end. */
@Injectable()
export class TurnStage {
  private readonly logger = new Logger('JobContracts');
  private readonly admissions = new Batcher((starts: Start[]) => this.store.admit(starts));
  /** BullMQ makes a new Job for each attempt. */
  private readonly admitted = new WeakMap<Job, Admitted>();
  private isFailing = false;

  constructor(
    private readonly store: TurnStore,
    private readonly entries: TurnEntryStore,
    private readonly turnstile: Turnstile,
    private readonly passes: TurnPasses,
    private readonly ends: EndGatherer,
    private readonly sites: Sites,
  ) {}

  /** Throws a `Postponement` unless the job holds a place in its partition. */
  async enter(attempt: JobAttempt, turn: Turn): Promise<void> {
    const { job } = attempt;
    const start = { id: turn.id, jobId: job.id ?? '', runId: attempt.runId?.() };
    const isInOrder = job.attemptsStarted === 1 && !job.opts.delay;
    // The turn has to learn of a run, and a pass is not for a stand-in.
    const mayPass = isInOrder && start.runId === undefined && start.jobId === turn.id;
    const pass = mayPass ? this.passes.take(job.queueName, turn.id) : undefined;
    const admission = pass ?? (await this.check(job, turn, start));
    const { line, stamp, heldMs, passMs } = admission;
    const hadBacklog = isInOrder && heldMs > BACKLOG_MS;
    if (hadBacklog && mayPass) this.passes.lookAhead(job.queueName, admission);
    const gatherMs = hadBacklog ? heldMs * GATHER_SHARE : 0;
    const passEndsAt = passMs >= 0 ? performance.now() + passMs : undefined;
    if (stamp) this.admitted.set(job, { turn, line, stamp, attempt, gatherMs, passEndsAt });
  }

  /** For a job whose key is that of other work. The end of that run would pass for its own. */
  async disownRun(turn: Turn): Promise<void> {
    await this.store.forgetRun(turn.id).catch((error: unknown) => {
      throw new Setback(toError(error), FIRST_WAIT_MS);
    });
  }

  /** Once the queue has recorded the job's end. What this misses, `TurnWatch` finds. */
  leave(job: Job, is: 'ended' | 'failed'): Promise<void> {
    const admitted = this.admitted.get(job);
    if (!admitted || admitted.attempt.disposal === 'moved') return Promise.resolve();
    // BullMQ's `failed` event also tells of an attempt that will be retried.
    if (is === 'failed' && !job.finishedOn) return Promise.resolve();
    const { turn, line, stamp, attempt, gatherMs, passEndsAt } = admitted;
    const worker = workerOf(job);
    const finding = {
      id: turn.id,
      line,
      stamp,
      is,
      site: this.sites.of(worker),
      at: attempt.startedAt,
    };
    // That ends no turn, and someone who has heard of the failure may want to unblock the key.
    const blocks = is === 'failed' && turn.onFailure === 'block';
    return !blocks && (gatherMs > 0 || passEndsAt !== undefined)
      ? this.ends.gather(turn.queue, { finding, jobId: job.id ?? '', worker, passEndsAt }, gatherMs)
      : this.turnstile.report(turn.queue, [finding]).catch(ignore);
  }

  private async check(job: Job, turn: Turn, start: Start): Promise<Admission> {
    let admission: Admission | undefined;
    try {
      admission = (await this.admissions.add(start)) ?? (await this.rejoin(job, turn, start));
    } catch (error) {
      throw this.setback(job, error);
    }
    this.isFailing = false;
    if (admission && admission.state !== 'waiting') return admission;
    throw new Postponement(backoff(job.attemptsStarted, FIRST_WAIT_MS, MAX_WAIT_MS));
  }

  /** Its turn has ended: it is retried by hand, or an older snapshot of Redis has brought it back. */
  private async rejoin(job: Job, turn: Turn, start: Start): Promise<Admission | undefined> {
    await this.entries.rejoin(turn, job.name, identityOf(job));
    await this.turnstile.advance(turn.queue);
    return this.admissions.add(start);
  }

  private setback(job: Job, error: unknown): Setback {
    if (!this.isFailing) {
      this.logger.warn(
        `Partitioned jobs are put off until their turns can be read: ${describeError(error)}`,
      );
    }
    this.isFailing = true;
    return new Setback(toError(error), backoff(job.attemptsStarted, FIRST_WAIT_MS, MAX_SETBACK_MS));
  }
}
