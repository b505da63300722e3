import { Injectable } from '@nestjs/common';
import type { JobIdentity, Turn } from '../../jobs/job-envelope.js';
import { Database } from '../../schema/database.js';
import type { Query } from '../../schema/wire/statement.js';
import { firstOfEachKey, type NewRow } from '../outbox.store.js';
import { lineOf, partitionedOptions, turnOf } from './turn.js';
import { arrayOf, NEW_STAMP, requestLooks } from './turn-sql.js';

const TURN = 'id, line, queue, key, concurrency, blocks, is_new, job_name, job_id, job_timestamp';
/** JSON has this character nowhere, so a list of JSON texts needs no escaping. */
const SEPARATOR = '\x1e';
const jsonTexts = (value: string): string =>
  `string_to_array(${value}, chr(${SEPARATOR.charCodeAt(0)}))`;
const GIVEN = `unnest($1::text[], $2::uuid[], $3::text[], ${jsonTexts('$4')}, $5::int[], $6::boolean[],
    $7::boolean[], $8::text[], $9::text[], $10::bigint[], $11::text[], $12::uuid[],
    ${jsonTexts('$13')}, ${jsonTexts('$14')})
  WITH ORDINALITY AS given (${TURN}, job_queue, unique_key, job_data, job_options, place)`;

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
    const taken = await send<{ key: string }>({
      text: `WITH given AS (
          SELECT * FROM ${GIVEN}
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
        TABLE taken`,
      values: this.columnsOf(firstOfEachKey(rows)),
      cache,
    });
    // Only the first row with a key has taken it.
    const keys = new Set(taken.map(({ key }) => key));
    return rows.map(({ jobId, uniqueKey }) =>
      !uniqueKey || keys.delete(uniqueKey) ? jobId : undefined,
    );
  }

  /** For a job that is in its queue again after its turn has ended. */
  async rejoin(turn: Turn, name: string, job: JobIdentity): Promise<void> {
    const { id, queue, concurrency, onFailure } = turn;
    const key = this.database.storableJson(JSON.stringify(turn.key));
    await this.database.query(
      `WITH lined_up AS (
         INSERT INTO ${this.turns} (${TURN}, stamp, job_queue)
         VALUES ($1, $2, $3, $4, $5, $6, false, $7, $8, $9, ${NEW_STAMP}, $10)
         ON CONFLICT DO NOTHING RETURNING queue, line)
       ${requestLooks(this.database, 'lined_up')}`,
      [
        ...[id, lineOf(turn), queue, key, concurrency, onFailure === 'block'],
        ...[name, job.id, Math.trunc(job.timestamp), job.queue],
      ],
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

  /** The values of `GIVEN`. */
  private columnsOf(rows: NewRow[]): string[] {
    const options = rows.map(partitionedOptions);
    const turns = rows.map(turnOf);
    const json = (texts: string[]): string => this.database.storableJson(texts.join(SEPARATOR));
    return [
      arrayOf(turns.map((turn) => turn?.id)),
      arrayOf(turns.map((turn) => turn && lineOf(turn))),
      arrayOf(turns.map((turn) => turn?.queue)),
      json(turns.map((turn) => JSON.stringify(turn?.key ?? null))),
      arrayOf(turns.map((turn) => turn?.concurrency)),
      arrayOf(turns.map((turn) => turn?.onFailure === 'block')),
      arrayOf(options.map((some) => some && some.jobContracts?.origin === undefined)),
      arrayOf(rows.map(({ name }) => name)),
      arrayOf(rows.map(({ jobId }) => jobId)),
      arrayOf(options.map((some) => Math.trunc(some?.timestamp ?? 0))),
      arrayOf(rows.map(({ queue }) => queue)),
      arrayOf(rows.map(({ uniqueKey }) => uniqueKey)),
      json(rows.map(({ data }) => data)),
      json(rows.map((row) => row.options)),
    ];
  }
}
