import { Injectable } from '@nestjs/common';
import { LOST } from '../jobs/bullmq/child.js';
import type { Absence } from '../jobs/bullmq/queue-marker.js';
import { JobContractsEvents } from '../jobs/events.js';
import { addressTo, type EnvelopedOptions } from '../jobs/job-envelope.js';
import { type Delivery, DeliveryStore } from '../outbox/delivery.store.js';
import { underNewId } from '../outbox/job-ids.js';
import { JobMover } from '../outbox/job-mover.js';
import { JobStager } from '../outbox/job-stager.js';
import type { NewRow } from '../outbox/outbox.store.js';
import { TurnEntryStore } from '../outbox/partitions/turn-entry.store.js';
import { RunJobStore } from '../runs/store/run-job.store.js';
import { inChunks, type Look, PAGE_SIZE } from './look.js';

/** A job may end before its delivery is recorded, so its event is left to age. */
const EVENT_AGE_MS = 500;
const UP_TO_NOW_MS = -2000;
const MAX_READS = 20;

/** Checks delivered jobs against their queue: forgets those that have ended, and stages lost ones again. */
@Injectable()
export class DeliveryWatch {
  constructor(
    private readonly deliveries: DeliveryStore,
    private readonly runs: RunJobStore,
    private readonly stager: JobStager,
    private readonly mover: JobMover,
    private readonly turns: TurnEntryStore,
    private readonly events: JobContractsEvents,
  ) {}

  /** Resolves to where the next page starts, '' after the last, and undefined if nothing is kept. */
  async checkPage(look: Look): Promise<string | undefined> {
    const { place, marker, fields, window } = look;
    const page = await this.deliveries.page(place, window, fields.jobs || '0', PAGE_SIZE);
    if (page.length === 0) return fields.jobs ? '' : undefined;
    const open = page.filter(({ hasOutcome }) => !hasOutcome);
    const absent = await marker.seek(fields, open);
    await this.deliveries.markSeen(
      place,
      open.filter((row) => row.isSuspect && !absent.has(row)),
      look.at,
    );

    const isLost = ([row, { isMissing, outcome }]: [Delivery, Absence]): boolean =>
      row.isSuspect && isMissing && !outcome;
    await this.settle(
      look,
      [...absent].filter((entry) => !isLost(entry)),
    );
    const lost = new Map([...absent].filter(isLost));
    // A job that has run and been removed since the loss is missing too, and only its event tells.
    if (lost.size > 0) await this.followEvents(look, UP_TO_NOW_MS);

    const rest = [...lost.keys(), ...page.filter(({ hasOutcome }) => hasOutcome)];
    const parents = await this.runs.openAmong(rest.flatMap(({ awaitedBy }) => awaitedBy ?? []));
    const isAwaited = ({ awaitedBy }: Delivery): boolean => parents.has(awaitedBy ?? '');
    await this.deliveries.remove(
      place,
      rest.filter((row) => row.hasOutcome && !isAwaited(row)),
    );
    await this.deliveries.recordOutcomes(
      place,
      new Map([...lost.keys()].filter(isAwaited).map((row) => [row, LOST])),
    );
    for (const rows of inChunks([...lost].filter(([row]) => !isAwaited(row))))
      await this.restore(look, rows);
    return page[PAGE_SIZE - 1]?.id ?? '';
  }

  /** Finds the jobs that have ended without looking at the others, however many those are. */
  async followEvents(look: Look, age = EVENT_AGE_MS): Promise<void> {
    const { place, marker, fields, window } = look;
    for (let reads = 0; reads < MAX_READS; reads++) {
      const { ended, next, hasMore } = await marker.endings(fields, age);
      const rows =
        ended.size > 0 ? await this.deliveries.ofJobs(place, window, [...ended.keys()]) : [];
      // An older snapshot may tell of an earlier job with the same id.
      const own = rows.filter(
        (row) => !row.isSuspect || row.timestamp <= (ended.get(row.jobId) ?? 0),
      );
      // The event may also be that of a job that has taken the id of a lost one.
      const absent = [...(await marker.seek(fields, own))].filter(
        ([row, { isIdTaken, outcome }]) => !row.isSuspect || !isIdTaken || outcome,
      );
      await this.settle(look, absent);
      if (next !== (fields.events ?? '-')) await marker.save(fields, { events: next });
      if (!hasMore) return;
    }
  }

  /** A run may need the outcome of its job after Redis has lost it. */
  private async settle({ place }: Look, ended: [Delivery, Absence][]): Promise<void> {
    const outcomes = new Map(
      ended.flatMap(([row, { outcome }]) => (row.awaitedBy && outcome ? [[row, outcome]] : [])),
    );
    await this.deliveries.recordOutcomes(place, outcomes);
    await this.deliveries.remove(
      place,
      ended.map(([row]) => row).filter((row) => !outcomes.has(row)),
    );
  }

  private async restore(look: Look, lost: [Delivery, Absence][]): Promise<void> {
    const moved = await this.mover.movedAmong(
      look.place.queue,
      lost.map(([row]) => row),
    );
    await this.deliveries.remove(look.place, [...moved]);
    const absences = new Map(lost.map(([{ id }, absence]) => [id, absence]));
    const staged = await this.stager.stageWith(async (query) => {
      const rows = await this.deliveries.take(look.place, [...absences.keys()], query);
      const open = await this.turns.withoutEnded(rows, query);
      return open.map((row) => restored(row, absences.get(row.id)));
    });
    look.restored += staged.length;
    for (const { queue, name: jobName, jobId } of staged)
      this.events.emit('recovery', { queue, jobName, jobId, cause: 'queue-lost' });
  }
}

/** The queue accepted this job once, so nothing that it holds now may keep the job out. */
function restored(row: NewRow, absence: Absence | undefined): NewRow {
  const { queue, jobId } = row;
  const options = JSON.parse(row.options) as EnvelopedOptions & { debounce?: unknown };
  delete options.deduplication;
  delete options.debounce;
  if (!absence?.hasParent) delete options.parent;
  const origin = { queue, id: jobId, timestamp: options.timestamp ?? 0 };
  options.jobContracts = addressTo(
    { origin, ...options.jobContracts, restored: true },
    queue,
    jobId,
  );
  const again = { ...row, options: JSON.stringify(options) };
  return absence?.isIdTaken ? underNewId(again) : again;
}
