import type { Database } from '../../schema/database.js';
import type { LeadingStatement } from '../../schema/wire/statement.js';
import { digest } from '../../support/digest.js';

const LINES_PER_REQUEST = 100;
/** The ids in the first value, which `objectOf` has made. */
export const KEYS = 'ARRAY(SELECT jsonb_object_keys($1::jsonb))';
/**
 * A prepared plan must suit the table at any size. Only a plain index scan learns to skip dead rows.
 * And for a few jobs Postgres would rather plan anew, which takes longer than the statement.
 */
export const BY_INDEX = `set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true),
  set_config('jit', 'off', true), set_config('plan_cache_mode', 'force_generic_plan', true)`;

export function byIndex({ cache }: Database): LeadingStatement {
  return { text: `SELECT ${BY_INDEX}`, cache };
}

export const HAS_NO_PASS = '(pass_until >= now()) IS NOT TRUE';

/** Made once for a whole statement: a stamp is only ever compared with others of its own turn. */
export const NEW_STAMP = '(SELECT gen_random_uuid())';

/** SQL that asks for a look at the partitions of `rows`, which have a `queue` and a `line`. */
export function requestLooks({ schema }: Database, rows: string, order = 'line'): string {
  return `INSERT INTO ${schema}.turn_requests (queue, lines)
    SELECT queue, array_agg(line) FROM (
      SELECT queue, line, (row_number() OVER (ORDER BY ${order}) - 1) / ${LINES_PER_REQUEST} AS part
      FROM ${rows} GROUP BY line, queue) AS asked
    GROUP BY queue, part ORDER BY part`;
}

/** Leads whatever lets a queue's waiting jobs go or deletes them. What follows it sees all earlier such changes. */
export function lockLines({ schemaName, cache }: Database, queue: string): LeadingStatement {
  const key = BigInt(`0x${digest('turns', schemaName, queue).replaceAll('-', '').slice(0, 15)}`);
  return { text: 'SELECT pg_advisory_xact_lock($1)', values: [String(key)], cache };
}

/** JSON with a key for each id. An object would cost V8 a hidden class for each. */
export function objectOf<Item extends { id: string }>(
  items: Item[],
  valueOf: (item: Item) => unknown,
): string {
  return `{${items.map((item) => `${JSON.stringify(item.id)}:${JSON.stringify(valueOf(item))}`).join()}}`;
}

/** An array as text, which is all that a prepared statement takes. */
export function arrayOf(values: (string | number | boolean | null | undefined)[]): string {
  // Postgres reads it as JSON writes it, but for the escapes, where it wants the character itself.
  const unescape = (escape: string): string => `\\${JSON.parse(`"${escape}"`) as string}`;
  return `{${JSON.stringify(values)
    .slice(1, -1)
    .replace(/\\(u.{4}|.)/g, unescape)}}`;
}
