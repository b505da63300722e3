import { Injectable } from '@nestjs/common';
import type { JobIdentity } from '../../jobs/job-envelope.js';
import { IS_FINISHED, IS_UNFINISHED } from '../../jobs/run-states.js';
import { Database } from '../../schema/database.js';
import { millisecondsOf } from '../../schema/times.js';
import type { LeadingStatement } from '../../schema/wire/statement.js';
import { BY_INDEX, byIndex, HAS_NO_PASS, KEYS, NEW_STAMP, objectOf } from './turn-sql.js';
import type { Admission, Finding, HeldTurn, PassRequest, Start } from './turn.types.js';

type AdmittedTurn = Admission & Pick<Start, 'jobId'>;

/** Jobs reach their queue in about this order. As in the index `turns_by_job_queue`. */
const RANK = 'coalesce(outbox_id, -position)';
const MAX_RANK = String(2n ** 63n - 1n);
const ADMISSION = `id, line, state, stamp, ${RANK} AS rank,
  ${millisecondsOf('now() - changed_at')} AS "heldMs", ${millisecondsOf('pass_until - now()')} AS "passMs"`;

/** The SQL on the turns of jobs that hold a place. */
@Injectable()
export class TurnStore {
  private readonly turns: string;
  private readonly requests: string;
  private readonly outbox: string;
  private readonly runs: string;
  private readonly byIndex: LeadingStatement;
  /** Losing a start in a crash of Postgres only leaves the job's end to a poll, and a pass is over by then. */
  private readonly lightly: LeadingStatement;

  constructor(private readonly database: Database) {
    this.turns = `${database.schema}.turns`;
    this.requests = `${database.schema}.turn_requests`;
    this.outbox = `${database.schema}.outbox`;
    this.runs = `${database.schema}.runs`;
    this.byIndex = byIndex(database);
    this.lightly = { ...this.byIndex, text: `${database.withoutFlush.text}, ${BY_INDEX}` };
  }

  /** Notes that these jobs start. Resolves to their turns, as far as those exist. */
  async admit(starts: Start[]): Promise<(Admission | undefined)[]> {
    const byId = objectOf(starts, ({ jobId, runId }) => [jobId, runId]);
    const isOwn = `job_id = $1::jsonb->id->>0`;
    const [answer] = await this.database.send<{ turns: AdmittedTurn[] | null }>([this.lightly], {
      text: `WITH started AS (
          UPDATE ${this.turns} SET stamp = CASE WHEN ${isOwn} THEN ${NEW_STAMP} ELSE stamp END,
            state = CASE WHEN state = 'called' AND ${isOwn} THEN 'out' ELSE state END,
            is_retried = state = 'blocked', run_id = coalesce(($1::jsonb->id->>1)::uuid, run_id),
            pass_until = coalesce(pass_until, 'epoch')
          WHERE id = ANY (${KEYS}) RETURNING ${ADMISSION}, job_id AS "jobId")
        SELECT json_agg(started) AS turns FROM started`,
      values: [byId],
      cache: this.database.cache,
    });
    const turns = new Map(answer?.turns?.map((turn) => [turn.id, turn]));
    return starts.map(({ id, jobId }) => {
      const turn = turns.get(id);
      return turn && (turn.jobId === jobId ? turn : { ...turn, stamp: null });
    });
  }

  /**
   * Gives a pass to those of the queue's next jobs that have neither had one nor started. Resolves to
   * these and to the passes that another worker has asked for. It waits for no row, so it is in no deadlock.
   */
  async grantPasses(queue: string, { after, limit, lifeMs }: PassRequest): Promise<Admission[]> {
    const [answer] = await this.database.send<{ passes: Admission[] | null }>([this.lightly], {
      text: `WITH next AS MATERIALIZED (
          SELECT ctid, id, line, state, stamp, outbox_id, position, changed_at, pass_until FROM ${this.turns}
          WHERE job_queue = $1 AND ${RANK} > $2 AND state = 'out' AND job_id = id ORDER BY ${RANK} LIMIT $3
        ), granted AS (
          UPDATE ${this.turns} SET pass_until = now() + $4 * interval '1 ms', stamp = ${NEW_STAMP}
          WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM ${this.turns} WHERE ctid = ANY (ARRAY(SELECT ctid FROM next WHERE pass_until IS NULL))
            FOR NO KEY UPDATE SKIP LOCKED))
          RETURNING ${ADMISSION})
        SELECT json_agg(pass) AS passes FROM (
          TABLE granted UNION ALL SELECT ${ADMISSION} FROM next WHERE pass_until > now()) AS pass`,
      values: [queue, ...[after, limit, lifeMs].map(String)],
      cache: this.database.cache,
    });
    return answer?.passes ?? [];
  }

  /** Those of the queues that have partitions to look at. */
  busyAmong(queues: string[]): Promise<{ name: string; isAsked: boolean }[]> {
    return this.database.send([this.byIndex], {
      text: `SELECT * FROM (
          SELECT name, EXISTS (SELECT FROM ${this.requests} WHERE queue = name OFFSET 0) AS "isAsked"
          FROM json_array_elements_text($1) AS name) AS queue
        WHERE "isAsked" OR EXISTS (SELECT FROM ${this.turns} WHERE job_queue = name OFFSET 0)`,
      values: [JSON.stringify(queues)],
      cache: this.database.cache,
    });
  }

  /**
   * The turns whose jobs should be in this queue, and have had their place for `minAgeMs`, but for
   * those with a pass. The newest come first, so that paging ends however many are released meanwhile.
   * As one value, which pg reads faster than rows. `IS TRUE` keeps Postgres off the index by queue.
   */
  async held(queue: string, below: string, limit: number, minAgeMs: number): Promise<HeldTurn[]> {
    const seenAt = millisecondsOf('seen_at');
    const [answer] = await this.database.send<{ rows: HeldTurn[] | null }>([this.byIndex], {
      text: `SELECT json_agg(held) AS rows FROM (
        SELECT id, line, stamp, queue, state, blocks, job_id AS "jobId", job_timestamp AS timestamp, site,
          ${seenAt} AS "seenAt", ${RANK}::text AS rank,
          (SELECT json_build_object('site', site, 'seenAt', ${seenAt}) FROM ${this.database.schema}.deliveries
           WHERE job_id = turn.job_id AND (queue = $1) IS TRUE ORDER BY seen_at LIMIT 1) AS delivery,
          (SELECT json_build_object('isOpen', ${IS_UNFINISHED},
             'isFinished', ${IS_FINISHED}, 'isWatched', site IS NOT NULL)
           FROM ${this.runs} WHERE id = run_id) AS run
        FROM ${this.turns} AS turn WHERE job_queue = $1 AND ${RANK} < $2
          AND state <> 'waiting' AND ${HAS_NO_PASS}
          AND ($4 = 0 OR changed_at < now() - $4 * interval '1 ms')
          AND (SELECT id FROM ${this.outbox} WHERE id = outbox_id) IS NULL
        ORDER BY ${RANK} DESC LIMIT $3) AS held`,
      values: [queue, below || MAX_RANK, limit, minAgeMs],
    });
    return answer?.rows ?? [];
  }

  /** For a job that was moved by release 0.1.0, which leaves the turn with the original. */
  async handOver({ id, stamp }: Finding, to: JobIdentity): Promise<void> {
    await this.database.query(
      `UPDATE ${this.turns} SET job_queue = $3, job_id = $4, job_timestamp = $5, stamp = gen_random_uuid(),
         site = NULL, seen_at = now() WHERE id = $1 AND stamp = $2`,
      [id, stamp, to.queue, to.id, Math.trunc(to.timestamp)],
    );
  }

  async forgetRun(id: string): Promise<void> {
    await this.database.query(`UPDATE ${this.turns} SET run_id = NULL WHERE id = $1`, [id]);
  }
}
