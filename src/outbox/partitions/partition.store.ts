import { Injectable } from '@nestjs/common';
import { Database } from '../../schema/database.js';
import type { PartitionHead, PartitionSummary } from './partition.types.js';
import { lockLines, requestLooks } from './turn-sql.js';

/** The partitioned jobs of one queue. */
export interface PartitionCounts {
  queue: string;
  /** Jobs that wait their turn. */
  waiting: number;
  /** Jobs that have their turn, and hold up nothing for good. */
  released: number;
  /** Partitions that wait for someone to act, and for how long the oldest has. */
  blocked: number;
  blockedMs: number;
  /** For how long a relay should have looked at a partition, and none has. */
  lagMs: number;
}

type Listed = Omit<PartitionSummary, 'head'> &
  Omit<PartitionHead, 'queue' | 'runId'> & { jobQueue: string; runId: string | null };

const DISCARD_BATCH = 2000;

/** What an operator reads and changes in the table `turns`. */
@Injectable()
export class PartitionStore {
  private readonly turns: string;
  private readonly requests: string;
  private readonly isSetAside: string;

  constructor(private readonly database: Database) {
    this.turns = `${database.schema}.turns`;
    this.requests = `${database.schema}.turn_requests`;
    this.isSetAside = `(outbox_id IN (
      SELECT id FROM ${database.schema}.outbox WHERE set_aside_at IS NOT NULL)) IS TRUE`;
  }

  byQueue(): Promise<PartitionCounts[]> {
    const age = (time: string): string =>
      `greatest(round(extract(epoch FROM now() - ${time}) * 1000), 0)::float8`;
    return this.database.query(
      `SELECT queue, count(*) FILTER (WHERE state = 'waiting')::int AS waiting,
         count(*) FILTER (WHERE state <> 'waiting' AND NOT is_stuck)::int AS released,
         (SELECT count(DISTINCT line)::int FROM unnest(array_agg(turn.line) FILTER (WHERE turn.is_stuck)) AS line)
           AS blocked,
         ${age('min(changed_at) FILTER (WHERE is_stuck)')} AS "blockedMs",
         ${age(`(SELECT min(created_at) FROM ${this.requests} WHERE queue = turn.queue)`)} AS "lagMs"
       FROM (SELECT *, state = 'blocked' OR ${this.isSetAside} AS is_stuck FROM ${this.turns}) AS turn
       GROUP BY queue ORDER BY queue`,
    );
  }

  /** The blocked ones first, and then the longest. */
  async list(
    queue: string | null,
    key: string | null,
    onlyBlocked: boolean,
    limit: number,
  ): Promise<PartitionSummary[]> {
    const order = 'blocked DESC, waiting DESC, first';
    const rows = await this.database.query<Listed>(
      `SELECT waiting, released, blocked, head.* FROM (
         SELECT * FROM (
           SELECT line, count(*) FILTER (WHERE state = 'waiting')::int AS waiting,
             count(*) FILTER (WHERE state <> 'waiting')::int AS released, min(position) AS first,
             bool_or(state = 'blocked' OR ${this.isSetAside}) AS blocked
           FROM ${this.turns} WHERE ($1::text IS NULL OR queue = $1) AND ($2::text IS NULL OR key = $2)
           GROUP BY line) AS counted
         WHERE blocked OR NOT $3 ORDER BY ${order} LIMIT $4
       ) AS listed, LATERAL (
         SELECT queue, key, coalesce(job_queue, queue) AS "jobQueue", job_name AS "jobName", job_id AS "jobId",
           run_id AS "runId", changed_at AS since,
           CASE WHEN ${this.isSetAside} THEN 'set-aside' WHEN state = 'blocked' THEN 'failed'
                WHEN state = 'waiting' THEN state ELSE 'released' END AS state
         FROM ${this.turns} AS turn WHERE line = listed.line AND (released = 0 OR turn.state < 'waiting')
         ORDER BY turn.state = 'blocked' OR ${this.isSetAside} DESC, is_new, position LIMIT 1
       ) AS head ORDER BY ${order}`,
      [
        queue,
        key === null ? null : this.database.storableJson(JSON.stringify(key)),
        onlyBlocked,
        limit,
      ],
    );
    return rows.map(({ queue, key, waiting, released, blocked, jobQueue, runId, ...head }) => ({
      ...{ queue, key: JSON.parse(key) as string, waiting, released, blocked },
      head: { queue: jobQueue, ...head, ...(runId !== null && { runId }) },
    }));
  }

  /** Deletes waiting jobs that were staged before the call, and resolves to their number. */
  async discard(
    queue: string,
    line: string | null,
    jobId: string | null,
    dryRun: boolean,
  ): Promise<number> {
    // A job that has come back waits in its queue, and would only line up again.
    const waiting = `FROM ${this.turns} WHERE queue = $1 AND ($2::uuid IS NULL OR line = $2)
      AND ($3::text IS NULL OR id = $3) AND state = 'waiting' AND is_new`;
    const [{ count, last }] = (await this.database.query(
      `SELECT count(*)::int, max(position) AS last ${waiting}`,
      [queue, line, jobId],
    )) as [{ count: number; last: string | null }];
    if (dryRun || count === 0) return count;
    // The last first, so that no job gets to run because one ahead of it has been discarded.
    const batch = `SELECT id ${waiting} AND position <= $4 ORDER BY position DESC LIMIT ${DISCARD_BATCH}`;
    const deletion = `changed AS (
      DELETE FROM ${this.turns} WHERE id = ANY (ARRAY(${batch})) RETURNING queue, line)`;
    for (let discarded = 0; ;) {
      const deleted = await this.change(queue, deletion, [line, jobId, last]);
      discarded += deleted;
      if (deleted < DISCARD_BATCH) return discarded;
    }
  }

  /**
   * Ends the turns of the failed jobs that block a partition, and resolves to their number. One that
   * is being retried keeps its place to its end, or the next job would run beside it. Of one that
   * has had a pass only its queue can tell that, so the next poll ends its turn.
   */
  unblock(queue: string, line: string): Promise<number> {
    const { turns } = this;
    const release = `changed AS MATERIALIZED (
        SELECT id, queue, line, is_retried OR (pass_until > 'epoch') IS TRUE AS may_run FROM ${turns}
        WHERE queue = $1 AND line = $2 AND state = 'blocked' FOR UPDATE
      ), ended AS (
        DELETE FROM ${turns} WHERE id = ANY (ARRAY(SELECT id FROM changed WHERE NOT may_run))
      ), kept AS (
        UPDATE ${turns} SET state = 'out', blocks = false, is_retried = false, changed_at = now()
        WHERE id = ANY (ARRAY(SELECT id FROM changed WHERE may_run)))`;
    return this.change(queue, release, [line]);
  }

  /** `changes` defines the table `changed`. Asks for a look at its partitions, and counts its rows. */
  private async change(queue: string, changes: string, values: unknown[]): Promise<number> {
    const [row] = await this.database.send<{ count: number }>([lockLines(this.database, queue)], {
      text: `WITH ${changes},
          requested AS (${requestLooks(this.database, 'changed')})
        SELECT count(*)::int FROM changed`,
      values: [queue, ...values],
    });
    return row?.count ?? 0;
  }
}
