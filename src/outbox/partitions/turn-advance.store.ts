import { Injectable } from '@nestjs/common';
import { IS_FINISHED } from '../../jobs/run-states.js';
import { Database } from '../../schema/database.js';
import { timeAt } from '../../schema/times.js';
import type { LeadingStatement } from '../../schema/wire/statement.js';
import type { Claim } from '../outbox.store.js';
import { arrayOf, byIndex, HAS_NO_PASS, KEYS, lockLines, objectOf } from './turn-sql.js';
import type { Advance, Finding } from './turn.types.js';

/** One advance takes requests until they name this many partitions. */
const MAX_LINES = 2000;
const MAX_REQUESTS = 500;
/** Of one job. All that are claimed come back as one value. */
const MAX_CLAIMED_BYTES = 16 * 1024;
/** Blocked, called or out. Given a list, Postgres may read all of the line's waiting rows to test it. */
const HOLDS_PLACE = `state < 'waiting'`;

/** The SQL by which jobs give up their turns, and the next ones get theirs. */
@Injectable()
export class TurnAdvanceStore {
  private readonly turns: string;
  private readonly requests: string;
  private readonly outbox: string;
  private readonly runs: string;

  constructor(private readonly database: Database) {
    this.turns = `${database.schema}.turns`;
    this.requests = `${database.schema}.turn_requests`;
    this.outbox = `${database.schema}.outbox`;
    this.runs = `${database.schema}.runs`;
  }

  /**
   * Records the findings, and lets go each job that has a place now, in one transaction. A job has
   * one if neither its own `concurrency` nor that of a job that holds a place would be exceeded.
   * Only a job that runs alone is claimed at once: any other might pass an earlier one of its key.
   */
  async advance(queue: string, findings: Finding[], claim: Claim): Promise<Advance> {
    const { database, turns } = this;
    const waiting = `FROM ${turns} WHERE line = first.line AND state = 'waiting' ORDER BY is_new, position`;
    const job = 'id, position, is_new, job_name, job_data, job_options, unique_key';
    const leading = [byIndex(database), lockLines(database, queue), ...this.record(findings)];
    // Those that hold a place come first in a line. If its first job runs alone, no other matters.
    const [advance] = await database.send<Advance>(leading, {
      text: `WITH open AS MATERIALIZED (
          SELECT id, sum(size) OVER (ORDER BY id) - size < ${MAX_LINES} AS fits FROM (
            SELECT id, cardinality(lines) AS size FROM ${this.requests} WHERE queue = $1
            ORDER BY id LIMIT ${MAX_REQUESTS}) AS oldest
        ), requested AS (
          DELETE FROM ${this.requests} WHERE queue = $1 AND id = ANY (ARRAY(SELECT id FROM open WHERE fits))
          RETURNING lines
        ), first AS MATERIALIZED (
          SELECT front.* FROM (SELECT unnest(lines) FROM requested UNION SELECT unnest($2::uuid[])) AS asked (line),
            LATERAL (SELECT ${job}, line, state, concurrency FROM ${turns} WHERE line = asked.line
                     ORDER BY state, is_new, position LIMIT 1) AS front
        ), going AS MATERIALIZED (
          SELECT ${job}, true AS is_alone FROM first WHERE concurrency = 1 AND state = 'waiting'
          UNION ALL
          SELECT next.*, false FROM first, LATERAL (
            SELECT count(*) AS taken, min(concurrency) AS places FROM ${turns}
            WHERE line = first.line AND ${HOLDS_PLACE}
          ) AS held, LATERAL (
            SELECT ${job} FROM (
              SELECT *, row_number() OVER ahead AS rank, min(concurrency) OVER ahead AS allowed FROM (
                SELECT ${job}, concurrency ${waiting}
                LIMIT greatest(least(places, coalesce((SELECT concurrency ${waiting} LIMIT 1), 0)) - taken, 0)
              ) AS front WINDOW ahead AS (ORDER BY is_new, position)) AS ranked
            WHERE taken + rank <= allowed
          ) AS next WHERE first.concurrency > 1 AND first.state <> 'blocked'
        ), sent AS (
          INSERT INTO ${this.outbox}
            (queue, job_name, job_id, job_data, job_options, unique_key, created_at, available_at)
          SELECT $1, job_name, id, job_data, job_options, unique_key, now(),
            CASE WHEN is_alone AND row_number() OVER (ORDER BY position) <= $3
              AND octet_length(job_data) + octet_length(job_options) <= ${MAX_CLAIMED_BYTES}
            THEN now() + $4 * interval '1 ms' ELSE now() END
          FROM going WHERE is_new ORDER BY position RETURNING *
        ), gone AS (
          UPDATE ${turns} AS turn SET state = CASE WHEN is_new THEN 'out' ELSE 'called' END,
            job_queue = coalesce(job_queue, queue), job_data = NULL, job_options = NULL,
            outbox_id = coalesce(((SELECT jsonb_object_agg(job_id, id) FROM sent)->>turn.id)::bigint, outbox_id),
            seen_at = now(), changed_at = now()
          WHERE id = ANY (ARRAY(SELECT id FROM going)) RETURNING is_new, job_queue, job_id
        )
        SELECT (SELECT count(*)::int FROM sent) AS sent,
          (SELECT coalesce(json_agg(claimed), '[]') FROM (
             SELECT id::text, job_name AS name, job_id AS "jobId", job_data AS data, job_options AS options,
               0 AS "ageMs" FROM sent WHERE available_at > now() ORDER BY sent.id) AS claimed) AS claimed,
          (SELECT count(*) = ${MAX_REQUESTS} OR bool_or(NOT fits) IS TRUE FROM open) AS "hasMore",
          (SELECT coalesce(json_agg(json_build_object('queue', job_queue, 'jobId', job_id)), '[]')
           FROM gone WHERE NOT is_new) AS called,
          (SELECT coalesce(json_agg(blocker), '[]') FROM first, LATERAL (
             SELECT key, job_id AS "jobId" FROM ${turns}
             WHERE line = first.line AND state = 'blocked' AND changed_at = now() LIMIT 1) AS blocker
           WHERE first.state = 'blocked') AS blocked`,
      values: [
        queue,
        arrayOf(findings.map(({ line }) => line)),
        String(claim.limit),
        String(claim.leaseMs),
      ],
      cache: database.cache,
    });
    return advance as Advance;
  }

  private record(findings: Finding[]): LeadingStatement[] {
    const { database, turns, outbox } = this;
    const found = (index: number): string => `($1::jsonb->turn.id->>${index})`;
    const [stamp, is, site, at] = [found(0), found(1), found(2), found(3)];
    const run = (test: string): string =>
      `(run_id IS NOT NULL AND (SELECT ${test} FROM ${this.runs} WHERE id = run_id) IS TRUE)`;
    // A run that is being undone has another job coming, which keeps the turn.
    const stands = `id = ANY (${KEYS}) AND stamp = ${stamp}::uuid AND NOT ${run(`undo = 'running'`)}`;
    const stays = `(${is} = 'seen' OR ${is} = 'failed' AND blocks AND NOT ${run(IS_FINISHED)})`;
    const blocksNow = `${is} = 'failed' AND state <> 'blocked'`;
    const keep = `UPDATE ${turns} AS turn SET site = ${site}, seen_at = ${timeAt(at)},
        state = CASE WHEN ${blocksNow} THEN 'blocked' ELSE state END,
        is_retried = is_retried AND ${is} <> 'failed',
        changed_at = CASE WHEN ${blocksNow} THEN now() ELSE changed_at END
      WHERE ${stands} AND ${stays}`;
    // A relay that died after its push has left the row in the outbox, which would run the job again.
    const end = `WITH ended AS (
        DELETE FROM ${turns} AS turn WHERE ${stands} AND NOT ${stays} AND ${HAS_NO_PASS}
        RETURNING outbox_id
      )
      DELETE FROM ${outbox} WHERE id = ANY (ARRAY(
        SELECT id FROM ${outbox} WHERE id = ANY (ARRAY(TABLE ended)) FOR UPDATE SKIP LOCKED))`;
    const statement = (
      text: string,
      some: Finding[],
      fields: (one: Finding) => unknown[],
    ): LeadingStatement[] =>
      some.length > 0 ? [{ text, values: [objectOf(some, fields)], cache: database.cache }] : [];
    return [
      ...statement(
        keep,
        findings.filter(({ is }) => is !== 'ended'),
        (one) => [one.stamp, one.is, one.site, database.timeOf(one.at)],
      ),
      ...statement(
        end,
        findings.filter(({ is }) => is !== 'seen'),
        (one) => [one.stamp, one.is],
      ),
    ];
  }
}
