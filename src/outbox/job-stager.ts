import { Injectable } from '@nestjs/common';
import type { Queue } from 'bullmq';
import type { EntityManager } from 'typeorm';
import { checkJob, toJson } from '../jobs/bullmq/job-checks.js';
import { withDefaults } from '../jobs/bullmq/queue-defaults.js';
import { addressTo, type EnvelopedOptions } from '../jobs/job-envelope.js';
import { type JobSchema, parseData } from '../jobs/job-schema.js';
import { captureTrace } from '../jobs/tracing.js';
import type { Query } from '../schema/wire/statement.js';
import { canonicalKey, digest } from '../support/digest.js';
import { printable, quote, show, toError } from '../support/errors.js';
import { AmbientTransactions } from '../transactions/ambient-transactions.js';
import { newJobId } from './job-ids.js';
import { OutboxRelay } from './outbox-relay.js';
import { JobRefusedError } from './outbox.errors.js';
import { OutboxSettings } from './outbox.options.js';
import { type NewRow, OutboxStore } from './outbox.store.js';
import { TurnEntryStore } from './partitions/turn-entry.store.js';
import { newTurn, partitionedOptions, rememberOptions, turnOf } from './partitions/turn.js';
import { Turnstile } from './partitions/turnstile.js';
import { QueueRegistry } from './queue-registry.js';

export interface JobToStage {
  queue: string | Queue;
  name: string;
  data: unknown;
  opts?: EnvelopedOptions & { uniqueBy?: unknown; partition?: unknown };
  schema?: JobSchema;
}

/** Checks jobs, writes them in the caller's transaction, and wakes the relay when that has ended. */
@Injectable()
export class JobStager {
  constructor(
    private readonly transactions: AmbientTransactions,
    private readonly queues: QueueRegistry,
    private readonly store: OutboxStore,
    private readonly relay: OutboxRelay,
    private readonly settings: OutboxSettings,
    private readonly turns: TurnEntryStore,
    private readonly turnstile: Turnstile,
  ) {}

  /** Throws `JobRefusedError` for a job that could never be delivered. */
  prepare(job: JobToStage, maxDataBytes = this.settings.maxDataBytes): NewRow {
    const queue = this.queues.get(job.queue);
    try {
      return toRow(queue, job, maxDataBytes);
    } catch (error) {
      throw refusal(queue.name, job.name, error);
    }
  }

  /**
   * Checks the rows that were prepared from these jobs against their schemas. It returns a promise
   * only if a schema is asynchronous, so that other jobs are staged in the order of the calls.
   */
  checkSchemas(jobs: readonly JobToStage[], rows: NewRow[], from = 0): Promise<void> | undefined {
    for (let index = from; index < rows.length; index++) {
      const schema = jobs[index]?.schema;
      if (!schema) continue;
      const { queue, name, data } = rows[index] as NewRow;
      const refuse = (error: unknown): never => {
        throw refusal(queue, name, error);
      };
      try {
        const parsed = parseData(schema, name, data);
        // One at a time, since a schema that looks things up would otherwise flood its server.
        if (parsed instanceof Promise)
          return parsed.then(() => this.checkSchemas(jobs, rows, index + 1), refuse);
      } catch (error) {
        refuse(error);
      }
    }
    return undefined;
  }

  /** Resolves to each row's id, or to undefined where its `uniqueBy` was staged before. */
  stage(rows: NewRow[], manager?: EntityManager): Promise<(string | undefined)[]> {
    if (rows.length === 0) return Promise.resolve([]);
    const store = rows.some(turnOf) ? this.turns : this.store;
    return this.write(rows, manager, (send) => store.insert(rows, send));
  }

  /** Like `stage`, but resolves only to whether each row is new, which is cheaper to know. */
  async stageNew(rows: NewRow[], manager?: EntityManager): Promise<boolean[]> {
    const [row] = rows;
    if (rows.length > 1 || row?.uniqueKey !== null || turnOf(row))
      return (await this.stage(rows, manager)).map(Boolean);
    await this.write(rows, manager, (send) => this.store.insertBlind(row, send));
    return [true];
  }

  /** Stages what `change` resolves to, in one transaction of the module's own with that change. */
  async stageWith(change: (query: Query) => Promise<NewRow[]>): Promise<NewRow[]> {
    const scope = this.transactions.open('READ COMMITTED');
    try {
      const rows = await change((statement) => scope.query(statement));
      await scope.enter(() => this.stage(rows));
      await scope.commit();
      return rows;
    } finally {
      await scope.transaction.rollback();
    }
  }

  private write<T>(
    rows: NewRow[],
    manager: EntityManager | undefined,
    insert: (send: Query) => Promise<T>,
  ): Promise<T> {
    const [queues, partitioned] = [new Set<string>(), new Set<string>()];
    for (const row of rows) {
      const { turn, origin } = partitionedOptions(row)?.jobContracts ?? {};
      if (turn) partitioned.add(origin?.queue ?? row.queue);
      if (!turn || origin) queues.add(row.queue);
    }
    const wake = (): void => {
      queues.forEach((queue) => this.relay.wake(queue));
      partitioned.forEach((queue) => this.turnstile.wake(queue));
    };
    return this.transactions.writeAlong(manager, insert, wake);
  }
}

function refusal(queue: string, name: unknown, cause: unknown): JobRefusedError {
  return new JobRefusedError(
    `The job ${show(name)} cannot be staged for the queue ${quote(queue)}. ` +
      printable(toError(cause).message.split('\n', 1).join()),
    { cause },
  );
}

function toRow(queue: Queue, { name, data, opts = {} }: JobToStage, maxDataBytes: number): NewRow {
  const { uniqueBy, partition, jobId = newJobId(), ...given } = opts;
  // The time of staging is the job's creation time. So a delay ends at the same moment however
  // late the job is relayed, and a second delivery is the same job to @Acidic.
  const options = withDefaults(queue, given);
  options.timestamp ??= Date.now();
  // Delays are often computed, and BullMQ's Postgres backend takes whole numbers only.
  if (typeof options.delay === 'number') options.delay = Math.max(0, Math.ceil(options.delay));
  if (partition !== undefined) {
    const turn = newTurn(partition, options, opts.jobId);
    options.jobContracts = { turn };
    // A failed job that BullMQ removes would stop blocking its partition.
    if (turn.onFailure === 'block') options.removeOnFail = false;
  }
  const trace = captureTrace();
  if (trace ?? options.jobContracts) {
    options.jobContracts = addressTo(options.jobContracts ?? {}, queue.name, jobId);
    if (trace) options.jobContracts.trace = trace;
  }

  const json = toJson(queue, data === undefined ? {} : data);
  const bytes = Buffer.byteLength(json);
  if (bytes > maxDataBytes) {
    throw new RangeError(
      `Its data takes ${bytes} bytes, and outbox.maxDataBytes is ${maxDataBytes}. ` +
        'Store the data and pass its id, or raise the option.',
    );
  }
  checkJob(queue, name, json, Object.assign({}, options, { jobId }));
  const row = {
    queue: queue.name,
    name,
    jobId,
    data: json,
    options: toJson(queue, options),
    uniqueKey: 'uniqueBy' in opts ? uniqueKeyOf(queue.name, name, uniqueBy) : null,
  };
  return rememberOptions(row, options);
}

function uniqueKeyOf(queue: string, name: string, uniqueBy: unknown): string {
  const refuse = (problem: string): Error =>
    new TypeError(
      `uniqueBy must identify the job, but it holds ${problem}. Give an id, or several.`,
    );
  return digest('outbox', queue, name, canonicalKey(uniqueBy, refuse));
}
