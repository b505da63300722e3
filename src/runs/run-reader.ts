import { Injectable } from '@nestjs/common';
import { envelopeIn, turnIn } from '../jobs/job-envelope.js';
import { partitionedOptions } from '../outbox/partitions/turn.js';
import { ResultCodec } from './codec/result-codec.js';
import { toCursor, toRunId, toRunQuery, type WideFilter } from './run-filter.js';
import { toSteps } from './run-steps.js';
import type {
  RunAction,
  RunDetails,
  RunError,
  RunGroup,
  RunPage,
  RunRecovery,
  RunSummary,
} from './run.types.js';
import { withMarks } from './shown-marks.js';
import { hasParts } from './shown-parts.js';
import { StepViews } from './step-views.js';
import { RunHistoryStore } from './store/run-history.store.js';
import { type GroupRow, RunListStore, type RunRow } from './store/run-list.store.js';

export const MAX_GROUPS = 1000;

/** What can be learnt of runs from Postgres alone, which is all that the CLI has. */
@Injectable()
export class RunReader {
  constructor(
    private readonly runs: RunListStore,
    private readonly history: RunHistoryStore,
    private readonly results: ResultCodec,
    private readonly views: StepViews,
  ) {}

  async list(filter: WideFilter): Promise<RunPage> {
    const query = toRunQuery(filter);
    const rows = await this.runs.list({ ...query, limit: query.limit + 1 });
    const last = rows.length > query.limit ? rows[query.limit - 1] : undefined;
    return {
      runs: rows.slice(0, query.limit).map(toSummary),
      ...(last && { nextCursor: toCursor(last) }),
    };
  }

  /** The runs that have this text as their key, their job's id or their own. */
  search(text: string, filter: WideFilter = {}): Promise<RunPage> {
    return this.list({ ...filter, search: text });
  }

  /** The filter's limit counts groups. */
  async summarize(filter: Omit<WideFilter, 'cursor'>): Promise<RunGroup[]> {
    const query = toRunQuery({ ...filter, limit: filter.limit ?? MAX_GROUPS });
    return (await this.runs.groups(query)).map(toGroup);
  }

  async row(id: string, options?: { isUrgent: boolean }): Promise<RunRow | undefined> {
    const runId = toRunId(id);
    return runId === undefined ? undefined : (await this.runs.find([runId], options))[0];
  }

  async get(id: string, includeData: boolean): Promise<RunDetails | null> {
    const row = await this.row(id);
    if (!row) return null;
    const { views } = this;
    const read = views.kinds(
      ({ holds }) => holds === 'detail' || (includeData && holds === 'result'),
    );
    const rows = await this.history.steps(row.id, views.kinds(), read);
    const names = rows.filter(hasParts).map(({ name }) => name);
    const parts = names.length > 0 ? await this.history.parts(row.id, names, includeData) : [];
    const marks = await this.history.marks(row.id);
    const extras = await this.history.extras(row.id, includeData);
    if (!extras) return null;
    const run = toSummary(row);
    const turn = turnIn(envelopeIn(partitionedOptions(extras), row.queue, row.jobId), row.queue);
    return {
      ...run,
      steps: withMarks(run, toSteps(run, rows, parts, views, this.results), marks),
      omittedSteps: (rows[0]?.total ?? 0) - rows.length,
      errors: extras.errors.map(withTime<RunError>),
      ...(extras.recoveries.length > 0 && {
        recoveries: extras.recoveries.map(withTime<RunRecovery>),
      }),
      ...(extras.actions.length > 0 && { actions: extras.actions.map(withTime<RunAction>) }),
      ...(turn && { partition: { queue: turn.queue, key: turn.key } }),
      ...(extras.data !== null && { data: JSON.parse(extras.data) as unknown }),
      ...(extras.result !== null && { result: this.results.decodeForDisplay(extras.result) }),
    };
  }
}

export function toSummary(row: RunRow): RunSummary {
  const { id, queue, jobName, jobId, key, state, attempts, lastStep, lastError } = row;
  const error = lastError === null ? undefined : withTime<RunError>(lastError);
  // An undoing ends at no step of its own.
  const step = row.step ?? (row.undo && state !== 'waiting' ? error?.step : undefined);
  return {
    id,
    queue,
    jobName,
    jobId,
    ...(key !== null && { key }),
    state,
    attempts,
    ...(row.undo !== null && { undo: row.undo }),
    // A running run still carries the step at which its last attempt stopped.
    ...(step !== undefined && state !== 'running' && { step }),
    ...(lastStep !== null && { lastStep }),
    ...(error && { lastError: error }),
    createdAt: row.createdAt,
    updatedAt: row.updatedAt,
  };
}

function toGroup({ step, error, failedUndos, sampleError, ...rest }: GroupRow): RunGroup {
  return {
    ...rest,
    ...(step !== null && { step: JSON.parse(step) as string }),
    ...(error !== null && { error: JSON.parse(error) as string }),
    ...(Boolean(failedUndos) && { failedUndos }),
    ...(error !== null && sampleError !== null && { sampleError: withTime<RunError>(sampleError) }),
  };
}

function withTime<T extends { at: Date }>(json: string): T {
  const stored = JSON.parse(json) as T;
  return { ...stored, at: new Date(stored.at) };
}
