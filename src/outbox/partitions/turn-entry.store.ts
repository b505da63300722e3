import { Injectable } from '@nestjs/common';
import type { JobIdentity, Turn } from '../../jobs/job-envelope.js';
import { Database } from '../../schema/database.js';
import type { Query } from '../../schema/wire/statement.js';
import { firstOfEachKey, type NewRow } from '../outbox.store.js';
import { lineOf, partitionedOptions, turnOf } from './turn.js';
import { NEW_STAMP, requestLooks } from './turn-sql.js';

const TURN = 'id, line, queue, key, concurrency, blocks, is_new, job_name, job_id, job_timestamp';
const RECORD = `id text, line uuid, queue text, key text, concurrency int, blocks boolean, is_new boolean,
  job_name text, job_id text, job_timestamp bigint, job_queue text`;

/** The SQL by which jobs enter the table `turns`. */
@Injectable()
export class TurnEntryStore {
  private readonly turns: string;

  constructor(private readonly database: Database) {
    this.turns = `${database.schema}.turns`;
  }

  /**
   * Stages rows of which some are partitioned, and resolves to the job id of each that is no
   * duplicate. A new job joins its line. A stand-in goes to the outbox and takes over the turn of
   * the job before it, in this one statement, so the turn is never without a job.
   */
  async insert(rows: NewRow[], send: Query): Promise<(string | undefined)[]> {
    const { schema, cache } = this.database;
    const firsts = new Set(firstOfEachKey(rows));
    const records = rows.flatMap((row, place) =>
      firsts.has(row) ? this.recordOf(row, place) : [],
    );
    const [staged] = await send<{ places: string }>({
      text: `WITH given AS (
          SELECT * FROM json_to_recordset($1)
            AS given (place int, ${RECORD}, job_data text, job_options text, unique_key uuid)
        ), taken AS (
          INSERT INTO ${schema}.outbox_keys (key)
          SELECT unique_key FROM given WHERE unique_key IS NOT NULL ORDER BY unique_key
          ON CONFLICT DO NOTHING RETURNING key
        ), job AS (
          SELECT * FROM given WHERE unique_key IS NULL OR unique_key IN (TABLE taken)
        ), lined_up AS (
          INSERT INTO ${this.turns} (${TURN}, stamp, job_data, job_options, unique_key)
          SELECT ${TURN}, ${NEW_STAMP}, job_data, job_options, unique_key FROM job WHERE is_new ORDER BY place
        ), sent AS (
          INSERT INTO ${schema}.outbox (queue, job_name, job_id, job_data, job_options, unique_key)
          SELECT job_queue, job_name, job_id, job_data, job_options, unique_key
          FROM job WHERE is_new IS NOT TRUE ORDER BY place RETURNING id, job_id
        ), handed_over AS (
          INSERT INTO ${this.turns} (${TURN}, stamp, job_queue, outbox_id)
          SELECT DISTINCT ON (id) ${TURN}, ${NEW_STAMP}, job_queue,
            ((SELECT jsonb_object_agg(sent.job_id, sent.id) FROM sent)->>job_id)::bigint
          FROM job WHERE NOT is_new ORDER BY id, place DESC
          ON CONFLICT (id) DO UPDATE SET job_queue = excluded.job_queue, job_id = excluded.job_id,
            job_timestamp = excluded.job_timestamp, outbox_id = excluded.outbox_id, is_new = false,
            stamp = excluded.stamp, site = NULL, seen_at = now()
        ), requested AS (
          ${requestLooks(this.database, 'job WHERE line IS NOT NULL', 'min(place)')}
        )
        SELECT coalesce(json_agg(place), '[]')::text AS places FROM job`,
      values: [JSON.stringify(records)],
      cache,
    });
    const places = new Set(JSON.parse(staged?.places ?? '[]') as number[]);
    return rows.map(({ jobId }, place) => (places.has(place) ? jobId : undefined));
  }

  /** For a job that is in its queue again after its turn has ended. */
  async rejoin(turn: Turn, name: string, job: JobIdentity): Promise<void> {
    const record = { ...this.fieldsOf(turn), ...jobFields(name, job), is_new: false };
    await this.database.query(
      `WITH lined_up AS (
         INSERT INTO ${this.turns} (${TURN}, stamp, job_queue)
         SELECT ${TURN}, ${NEW_STAMP}, job_queue FROM json_to_record($1) AS given (${RECORD})
         ON CONFLICT DO NOTHING RETURNING queue, line)
       ${requestLooks(this.database, 'lined_up')}`,
      [JSON.stringify(record)],
    );
  }

  /** Leaves out the jobs whose turn has ended. Added again, they would run after later ones. */
  async withoutEnded<Row extends NewRow>(rows: Row[], query: Query): Promise<Row[]> {
    const ids = rows.map((row) => turnOf(row)?.id);
    if (!ids.some(Boolean)) return rows;
    const found = await query<{ id: string }>({
      text: `SELECT id FROM ${this.turns} WHERE id = ANY ($1)`,
      values: [ids.filter(Boolean)],
      isGuest: true,
    });
    const open = new Set([undefined, ...found.map(({ id }) => id)]);
    return rows.filter((_, index) => open.has(ids[index]));
  }

  private recordOf(row: NewRow, place: number): object {
    const { jobContracts: { origin } = {}, timestamp = 0 } = partitionedOptions(row) ?? {};
    const turn = turnOf(row);
    const record = {
      place,
      is_new: turn && origin === undefined,
      job_data: this.database.storableJson(row.data),
      job_options: this.database.storableJson(row.options),
      unique_key: row.uniqueKey ?? undefined,
    };
    const job = jobFields(row.name, { queue: row.queue, id: row.jobId, timestamp });
    return Object.assign(record, job, turn && this.fieldsOf(turn));
  }

  private fieldsOf(turn: Turn): object {
    const { id, queue, concurrency, onFailure } = turn;
    const key = this.database.storableJson(JSON.stringify(turn.key));
    return { id, line: lineOf(turn), queue, key, concurrency, blocks: onFailure === 'block' };
  }
}

function jobFields(name: string, { queue, id, timestamp }: JobIdentity): object {
  return { job_name: name, job_queue: queue, job_id: id, job_timestamp: Math.trunc(timestamp) };
}
