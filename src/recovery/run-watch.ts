import { Injectable } from '@nestjs/common';
import type { Absence } from '../jobs/bullmq/queue-marker.js';
import { JobContractsEvents } from '../jobs/events.js';
import { addressTo, type EnvelopedOptions, envelopeIn } from '../jobs/job-envelope.js';
import { DeliveryStore } from '../outbox/delivery.store.js';
import { newJobId } from '../outbox/job-ids.js';
import { JobMover } from '../outbox/job-mover.js';
import { JobStager } from '../outbox/job-stager.js';
import type { NewRow } from '../outbox/outbox.store.js';
import { standInOptions } from '../runs/stand-ins.js';
import {
  cursorAfter,
  type KeptJob,
  RunJobStore,
  type WatchedRun,
} from '../runs/store/run-job.store.js';
import { RunWakeStore } from '../runs/store/run-wake.store.js';
import { inChunks, type Look, PAGE_SIZE } from './look.js';

/** Checks unfinished runs against their queue. One whose job is gone gets a new one, if that was a loss. */
@Injectable()
export class RunWatch {
  constructor(
    private readonly runs: RunJobStore,
    private readonly wakes: RunWakeStore,
    private readonly deliveries: DeliveryStore,
    private readonly stager: JobStager,
    private readonly mover: JobMover,
    private readonly events: JobContractsEvents,
  ) {}

  /** Resolves to where the next page starts, or to '' after the last. */
  async checkPage(look: Look): Promise<string> {
    const { place, marker, fields, window } = look;
    const page = await this.runs.page(place, window, fields.runs ?? '', PAGE_SIZE);
    const runs = page.filter(({ isHere }) => isHere);
    const absent = await marker.seek(fields, runs);
    const suspects = runs.filter(({ isSuspect }) => isSuspect);
    const present = suspects.filter((run) => !absent.has(run));
    await this.wakes.repeat(present);
    await this.runs.markSeen(present, look.at);
    await this.release(
      look,
      [...absent.keys()].filter(({ isSuspect }) => !isSuspect),
    );
    for (const lost of inChunks(suspects.filter((run) => absent.has(run))))
      await this.restore(look, lost, absent);
    const last = page[PAGE_SIZE - 1];
    return last ? cursorAfter(last) : '';
  }

  /** Older data has jobs asleep that were woken since, also those of runs that have ended. */
  async wakeSleepers({ place, marker, fields }: Look): Promise<void> {
    if (!fields.rewound) return;
    await this.wakes.repeatSince(place.queue, Number(fields.rewound));
    await marker.save(fields, { rewound: '' });
  }

  /** For runs whose jobs are gone on purpose. If that was a duplicate, an earlier job may be alive. */
  private async release({ marker, fields, at }: Look, runs: WatchedRun[]): Promise<void> {
    const earlier = await this.runs.earlierJobs(runs);
    const absent = await marker.seek(fields, earlier);
    const alive = new Map(earlier.filter((job) => !absent.has(job)).map((job) => [job.runId, job]));
    for (const run of runs) {
      const job = alive.get(run.id);
      if (job) await this.runs.handBack(run, job, at);
    }
    await this.runs.disown(runs.filter(({ id }) => !alive.has(id)));
  }

  private async restore(
    look: Look,
    lost: WatchedRun[],
    absent: Map<WatchedRun, Absence>,
  ): Promise<void> {
    const kept = new Map(
      (await this.runs.keptJobs(lost.map(({ id }) => id))).map((job) => [job.id, job]),
    );
    const awaitedBy = (run: WatchedRun): string | undefined => {
      const options = JSON.parse(kept.get(run.id)?.options ?? '{}') as EnvelopedOptions;
      return envelopeIn(options, look.place.queue, run.jobId).awaitedBy;
    };
    // Their parents stage them again, and so get to hear of their end.
    const parents = await this.runs.openAmong(lost.flatMap((run) => awaitedBy(run) ?? []));
    const children = new Set(lost.filter((run) => parents.has(awaitedBy(run) ?? '')));
    // The outbox keeps the job that took their place in another queue.
    const moved = await this.mover.movedAmong(look.place.queue, lost);
    await this.runs.disown([...children, ...moved]);

    const handOvers = lost.flatMap((seen) => {
      const job = kept.get(seen.id);
      if (!job || children.has(seen) || moved.has(seen)) return [];
      return {
        seen,
        standIn: standInFor(job, absent.get(seen)),
        timestamp: job.timestamp,
      };
    });
    let handed = handOvers;
    await this.stager.stageWith(async (query) => {
      const changed = await this.runs.handOver(query, handOvers, look.place);
      handed = handOvers.filter(({ seen }) => changed.has(seen.id));
      await this.deliveries.forgetJobs(
        look.place,
        handed.map(({ seen }) => seen),
        query,
      );
      return handed.map(({ standIn }) => standIn);
    });
    look.restored += handed.length;
    for (const { seen, standIn } of handed) {
      const { queue, name: jobName, jobId } = standIn;
      this.events.emit('recovery', { queue, jobName, jobId, runId: seen.id, cause: 'queue-lost' });
    }
  }
}

/** The queue took this job once, so nothing about it is checked again. */
function standInFor(job: KeptJob, absence: Absence | undefined): NewRow {
  const isIdFree = absence?.isMissing && !absence.isIdTaken;
  const { queue, jobName: name, timestamp, data, dueIn } = job;
  // The ids that BullMQ makes are its own to give, and after a wipe it gives them again.
  const jobId = isIdFree && !/^-?\d+$|:/.test(job.jobId) ? job.jobId : newJobId();
  const { jobContracts = {}, ...rest } = standInOptions(job);
  const delay = dueIn && dueIn > 0 ? Math.max(0, Math.ceil(Date.now() + dueIn - timestamp)) : 0;
  const options = JSON.stringify({
    ...rest,
    timestamp,
    delay,
    jobContracts: addressTo(jobContracts, queue, jobId),
  });
  return { queue, name, jobId, data, options, uniqueKey: null };
}
