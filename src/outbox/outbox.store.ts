import { Injectable } from '@nestjs/common';
import type { EnvelopedOptions } from '../jobs/job-envelope.js';
import { IS_FINISHED } from '../jobs/run-states.js';
import { Database } from '../schema/database.js';
import { expiredRows, type Expiry, type CountedBatch } from '../schema/purge.js';
import type { Query, Statement } from '../schema/wire/statement.js';
import { Batcher } from '../support/batcher.js';

export interface NewRow {
  queue: string;
  name: string;
  jobId: string;
  /** JSON. */
  data: string;
  /** JSON. */
  options: string;
  uniqueKey: string | null;
}

export interface ClaimedRow extends Omit<NewRow, 'queue' | 'uniqueKey'> {
  id: string;
  ageMs: number;
}

/** How many rows a courier takes, and for how long no other may. */
export interface Claim {
  limit: number;
  leaseMs: number;
}

export interface UndeliveredRow {
  jobId: string;
  /** Set if the relay has given up on the row. */
  setAsideFor: string | null;
}

const COLUMNS = 'queue, job_name, job_id, job_data, job_options, unique_key';

export function firstOfEachKey(rows: NewRow[]): NewRow[] {
  const seen = new Set<string>();
  return rows.filter(({ uniqueKey: key }) => !key || (!seen.has(key) && seen.add(key)));
}

/** The SQL of the tables `outbox` and `outbox_keys`. */
@Injectable()
export class OutboxStore {
  private readonly outbox: string;
  private readonly keys: string;
  private readonly keyLooks = new Batcher(async (keys: string[]) => {
    const found = await this.keysAmong(keys);
    return keys.map((key) => found.has(key));
  });

  constructor(private readonly database: Database) {
    this.outbox = `${database.schema}.outbox`;
    this.keys = `${database.schema}.outbox_keys`;
  }

  /** Resolves to each row's id, or to undefined where its key was taken. */
  async insert(rows: NewRow[], send: Query): Promise<(string | undefined)[]> {
    const firsts = firstOfEachKey(rows);
    const inserted = await send<{ id: string; key: string | null }>(this.insertStatement(firsts));
    // Ids rise in the order of the rows.
    inserted.sort((a, b) => Number(a.id) - Number(b.id));
    let next = 0;
    return rows.map(({ uniqueKey }) =>
      inserted[next]?.key === uniqueKey ? String(inserted[next++]?.id) : undefined,
    );
  }

  /** For a row with no key whose id nobody needs. In a transaction it costs no round trip of its own. */
  async insertBlind(row: NewRow, send: Query): Promise<void> {
    const { text, values, cache } = this.insertStatement([row]);
    await send({ text, values, cache, mayWait: true });
  }

  hasKey(key: string): Promise<boolean> {
    return this.keyLooks.add(key);
  }

  async keysAmong(keys: string[]): Promise<Set<string>> {
    const text = `SELECT key FROM ${this.keys} WHERE key = ANY ($1)`;
    return new Set(
      (await this.database.query<{ key: string }>(text, [keys])).map(({ key }) => key),
    );
  }

  async deleteKeys(keys: string[]): Promise<void> {
    await this.database.query(`DELETE FROM ${this.keys} WHERE key = ANY ($1)`, [keys]);
  }

  purgeKeys(expiry: Expiry): CountedBatch {
    const isDelivered = `NOT EXISTS (SELECT FROM ${this.outbox} WHERE unique_key = key)
      AND NOT EXISTS (SELECT FROM ${this.database.schema}.turns WHERE unique_key = outbox_keys.key)`;
    return expiredRows(this.keys, 'created_at', expiry, isDelivered);
  }

  async queuesWithDueRows(queues: string[]): Promise<string[]> {
    const rows = await this.database.query<{ name: string }>(
      `SELECT name FROM unnest($1::text[]) AS name WHERE (
         SELECT min(available_at) FROM ${this.outbox} WHERE queue = name AND set_aside_at IS NULL
       ) <= now()`,
      [queues],
    );
    return rows.map(({ name }) => name);
  }

  /**
   * Leases the oldest due rows. There is no cursor, so a row that committed late is found like any
   * other; and a lease, unlike a row lock, holds no connection while the queue is called.
   */
  async claim(queue: string, { limit, leaseMs }: Claim): Promise<ClaimedRow[]> {
    const { withoutFlush, byIndex, cache } = this.database;
    // Losing a lease in a crash of Postgres only means a second delivery.
    const rows = await this.database.send<ClaimedRow>([withoutFlush, byIndex], {
      text: `UPDATE ${this.outbox} SET available_at = now() + $3 * interval '1 ms'
       WHERE id = ANY (ARRAY(
         SELECT id FROM ${this.outbox}
         WHERE queue = $1 AND set_aside_at IS NULL AND available_at <= now()
         ORDER BY available_at, id LIMIT $2 FOR UPDATE SKIP LOCKED))
       RETURNING id, job_name AS name, job_id AS "jobId", job_data AS data, job_options AS options,
         (extract(epoch FROM clock_timestamp() - created_at) * 1000)::float8 AS "ageMs"`,
      values: [queue, String(limit), String(leaseMs)],
      cache,
    });
    return rows.sort((a, b) => Number(a.id) - Number(b.id));
  }

  async extendLease(ids: string[], leaseMs: number, error: string): Promise<void> {
    await this.database.query(
      `UPDATE ${this.outbox} SET available_at = now() + $2 * interval '1 ms', last_error = $3
       WHERE id = ANY ($1)`,
      [ids, leaseMs, error],
    );
  }

  /** Tells the queue's next row why it is not taken. */
  async explainNext(queue: string, error: string): Promise<void> {
    await this.database.query(
      `UPDATE ${this.outbox} SET last_error = $2 WHERE attempts = 0 AND last_error IS DISTINCT FROM $2
         AND id = (SELECT id FROM ${this.outbox} WHERE queue = $1 AND set_aside_at IS NULL
                   ORDER BY available_at, id LIMIT 1)`,
      [queue, error],
    );
  }

  /** Back to their place in the line: the queue was at fault, not the rows. */
  async giveBack(ids: string[], error: string): Promise<void> {
    await this.database.query(
      `UPDATE ${this.outbox} SET available_at = created_at, last_error = $2 WHERE id = ANY ($1)`,
      [ids, error],
    );
  }

  /** Ends the lease that the rows were written with, but none that a relay has taken since. */
  async endFirstLease(ids: string[], leaseMs: number): Promise<void> {
    await this.database.query(
      `UPDATE ${this.outbox} SET available_at = created_at
       WHERE id = ANY ($1) AND available_at = created_at + $2 * interval '1 ms'`,
      [ids, leaseMs],
    );
  }

  /** Puts the row behind the others, for longer each time. Resolves to whether it is set aside. */
  async recordRefusal(id: string, error: string, maxAttempts: number): Promise<boolean> {
    const [row] = await this.database.query<{ setAside: boolean }>(
      `UPDATE ${this.outbox} SET attempts = attempts + 1, last_error = $2,
         available_at = now() + 2 ^ least(attempts, 10) * interval '250 ms',
         set_aside_at = CASE WHEN attempts + 1 >= $3 THEN now() END
       WHERE id = $1 RETURNING set_aside_at IS NOT NULL AS "setAside"`,
      [id, error, maxAttempts],
    );
    return row?.setAside ?? false;
  }

  /**
   * For a job whose parent is gone. It goes without one if the queue has accepted it before, or if
   * its run waits for it no more. A run that does wait stages it again. Resolves to whether it goes.
   */
  async dropParent({ id, options }: ClaimedRow): Promise<boolean> {
    const { parent, ...rest } = JSON.parse(options) as EnvelopedOptions;
    const { restored, awaitedBy } = rest.jobContracts ?? {};
    if (!parent || !(restored ?? awaitedBy)) return false;
    const rows = await this.database.query(
      `UPDATE ${this.outbox} SET job_options = $2, available_at = created_at WHERE id = $1 AND NOT EXISTS (
         SELECT FROM ${this.database.schema}.runs WHERE id = $3 AND undo IS NULL
           AND NOT ${IS_FINISHED}) RETURNING id`,
      [id, this.database.storableJson(JSON.stringify(rest)), awaitedBy ?? null],
    );
    return rows.length > 0;
  }

  async remove(ids: string[]): Promise<void> {
    const { byIndex, cache } = this.database;
    await this.database.send([byIndex], {
      text: `DELETE FROM ${this.outbox} WHERE id = ANY ($1)`,
      values: [`{${ids.join()}}`],
      cache,
    });
  }

  undelivered(ids: string[]): Promise<UndeliveredRow[]> {
    return this.database.query(
      `SELECT job_id AS "jobId", CASE WHEN set_aside_at IS NOT NULL THEN last_error END AS "setAsideFor"
       FROM ${this.outbox} WHERE id = ANY ($1)`,
      [ids],
    );
  }

  private insertStatement(given: NewRow[]): Statement {
    const rows = given.map((row) => ({
      ...row,
      data: this.database.storableJson(row.data),
      options: this.database.storableJson(row.options),
    }));
    const returning = 'RETURNING id, unique_key AS key';
    const fields = ['queue', 'name', 'jobId', 'data', 'options', 'uniqueKey'] as const;
    const [first] = rows;
    if (rows.length === 1 && first?.uniqueKey === null) {
      return {
        text: `INSERT INTO ${this.outbox} (${COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6) ${returning}`,
        values: fields.map((field) => first[field]),
        cache: this.database.cache,
      };
    }
    // Keys are taken in order, so that two bulks with the same keys cannot deadlock.
    return {
      text: `WITH job AS (
          SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::uuid[])
          WITH ORDINALITY AS job (${COLUMNS}, place)
        ), taken AS (
          INSERT INTO ${this.keys} (key)
          SELECT unique_key FROM job WHERE unique_key IS NOT NULL ORDER BY unique_key
          ON CONFLICT DO NOTHING RETURNING key
        )
        INSERT INTO ${this.outbox} (${COLUMNS})
        SELECT ${COLUMNS} FROM job LEFT JOIN taken ON key = unique_key
        WHERE unique_key IS NULL OR key IS NOT NULL ORDER BY place ${returning}`,
      values: fields.map((field) => rows.map((row) => row[field])),
    };
  }
}
