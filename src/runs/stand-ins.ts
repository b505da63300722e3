import { Injectable } from '@nestjs/common';
import { JobContractsEvents } from '../jobs/events.js';
import { type EnvelopedOptions, envelopeIn, portableOptions } from '../jobs/job-envelope.js';
import { JobStager } from '../outbox/job-stager.js';
import { type KeptJob, RunJobStore } from './store/run-job.store.js';
import type { SeenRun } from './store/run-list.store.js';

/** The options of a job that goes on with a run in the place of the one that it had. */
export function standInOptions({
  id: runId,
  queue,
  jobId,
  timestamp,
  options,
}: KeptJob): EnvelopedOptions {
  const stored = JSON.parse(options) as EnvelopedOptions;
  const { awaitedBy: _, ...envelope } = envelopeIn(stored, queue, jobId);
  const origin = envelope.origin ?? { queue, id: jobId, timestamp };
  return { ...portableOptions(stored), jobContracts: { ...envelope, runId, origin } };
}

/** Gives a run a new job. */
@Injectable()
export class StandIns {
  constructor(
    private readonly store: RunJobStore,
    private readonly stager: JobStager,
    private readonly events: JobContractsEvents,
  ) {}

  /** Resolves to false if the run has changed since it was seen. */
  async stage(run: SeenRun): Promise<boolean> {
    return (await this.stageEach([run])).length > 0;
  }

  /** Resolves to those that had not changed since they were seen. */
  async stageEach<Run extends SeenRun>(runs: Run[]): Promise<Run[]> {
    if (runs.length === 0) return [];
    const byId = new Map(runs.map((run) => [run.id, run]));
    const timestamp = Date.now();
    let handOvers = (await this.store.keptJobs([...byId.keys()])).map((kept) => {
      const opts = { ...standInOptions(kept), delay: 0, timestamp };
      const data = JSON.parse(kept.data) as unknown;
      // The queue took this data once, so its size is no reason to refuse it now.
      const standIn = this.stager.prepare(
        { queue: kept.queue, name: kept.jobName, data, opts },
        Infinity,
      );
      return { seen: byId.get(kept.id) as Run, kept, standIn, timestamp };
    });
    await this.stager.stageWith(async (query) => {
      const changed = await this.store.handOver(query, handOvers);
      handOvers = handOvers.filter(({ seen }) => changed.has(seen.id));
      return handOvers.map(({ standIn }) => standIn);
    });
    for (const { kept, standIn } of handOvers) {
      const { id: runId, queue, jobName } = kept;
      this.events.emit('run', { queue, jobName, jobId: standIn.jobId, runId, state: 'retrying' });
    }
    return handOvers.map(({ seen }) => seen);
  }
}
