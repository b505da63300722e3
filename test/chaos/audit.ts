import { Queue } from 'bullmq';
import { queueOptions } from '../support/queue-options.js';
import type { Bank } from './bank.js';
import { OPENING_BALANCE, QUEUES } from './workload.js';
import type { World } from './world.js';

/** Every effect that a committed request must have, worked out from the request alone. */
const EXPECTED = `
  WITH payment AS (
    SELECT id, kind, n - 1 AS index, p ->> 'account' AS account, (p ->> 'amount')::int AS amount
    FROM requests, unnest(ARRAY['credit', 'fee']) AS kind,
         jsonb_array_elements(transfer -> (kind || 's')) WITH ORDINALITY AS each (p, n)
  )
  SELECT id AS request, kind || ' ' || index AS name, account, amount FROM payment
  UNION ALL SELECT id, 'debit', transfer ->> 'from', -sum(amount)::int
    FROM requests JOIN payment USING (id) GROUP BY id
  UNION ALL SELECT id, concat('collected ',
      string_agg(amount::text, ' ' ORDER BY index) FILTER (WHERE kind = 'fee')), NULL, NULL
    FROM payment GROUP BY id
  UNION ALL SELECT id, 'receipt', NULL, NULL FROM requests`;

/** Each query lists what is wrong. */
const OUTCOME_CHECKS = {
  lost: 'SELECT * FROM expected EXCEPT SELECT * FROM effects',
  repeated: 'SELECT * FROM effects EXCEPT ALL SELECT DISTINCT * FROM effects',
  'effects that nobody asked for': 'SELECT * FROM effects EXCEPT SELECT * FROM expected',
  'traces of rolled-back requests': `
    (SELECT request FROM effects UNION SELECT request FROM bank_calls
     UNION SELECT (job_data::jsonb ->> 'id')::int FROM job_contracts.runs)
    EXCEPT SELECT id FROM requests`,
  'wrong balances': `
    SELECT id, balance FROM accounts
    LEFT JOIN (SELECT account AS id, sum(amount) AS due FROM expected GROUP BY 1) e USING (id)
    WHERE balance <> ${OPENING_BALANCE} + coalesce(due, 0)`,
  'wrong total of money': `
    SELECT sum(balance) FROM accounts HAVING sum(balance) <> ${OPENING_BALANCE} * count(*)`,
  'requests without exactly one key at the bank': `
    SELECT id FROM requests LEFT JOIN bank_calls ON request = id
    GROUP BY id HAVING count(DISTINCT key) <> 1`,
  'keys that two requests share': `
    SELECT key FROM bank_calls GROUP BY key HAVING count(DISTINCT request) > 1`,
};

const LEFTOVER_CHECKS = {
  'unfinished runs': `
    SELECT id, queue, job_id, state, attempts, current_step, errors[cardinality(errors)]
    FROM job_contracts.runs WHERE state <> 'completed'`,
  'undelivered outbox rows': 'SELECT queue, job_id, last_error FROM job_contracts.outbox',
  'advisory locks': `SELECT pid, objid FROM pg_locks WHERE locktype = 'advisory'`,
  'open transactions': `
    SELECT application_name, query FROM pg_stat_activity WHERE state LIKE 'idle in transaction%'`,
};

export type Findings = Record<string, unknown[]>;

export async function auditOutcome(
  world: Pick<World, 'database'> & { bank: Pick<Bank, 'calls'> },
): Promise<Findings> {
  const { sql } = world.database;
  await sql('INSERT INTO bank_calls SELECT * FROM json_populate_recordset(NULL::bank_calls, $1)', [
    JSON.stringify(world.bank.calls),
  ]);
  await sql(`CREATE TABLE expected AS ${EXPECTED}; ANALYZE`);
  return runChecks(world, OUTCOME_CHECKS);
}

/** Lends a way to look for whatever is not over yet. The workers are still running. */
export async function withLeftovers<T>(
  world: World,
  use: (look: () => Promise<Findings>) => Promise<T>,
): Promise<T> {
  const options = queueOptions(world.backend, world.database, world.redis?.url);
  const queues = QUEUES.map((name) => new Queue(name, options));
  const jobsOf = async (queue: Queue) => {
    const states = ['waiting', 'active', 'delayed', 'waiting-children', 'failed'] as const;
    const lists = states.map(async (state) =>
      (await queue.getJobs([state])).map((job) => {
        const { id, data, failedReason, attemptsStarted } = job ?? {};
        return { queue: queue.name, state, id, request: data?.id, failedReason, attemptsStarted };
      }),
    );
    return (await Promise.all(lists)).flat();
  };
  try {
    return await use(async () => ({
      'jobs left in a queue': (await Promise.all(queues.map(jobsOf))).flat(),
      ...(await runChecks(world, LEFTOVER_CHECKS)),
    }));
  } finally {
    await Promise.all(queues.map((queue) => queue.close()));
  }
}

export async function measure({ database }: World) {
  const [figures] = await database.sql<
    Record<'effects' | 'resumed' | 'bankRepeats' | 'overlaps', number>
  >(
    `SELECT (SELECT count(*) FROM effects)::int AS effects,
       (SELECT count(*) FROM job_contracts.runs WHERE attempts > 1)::int AS resumed,
       (SELECT count(*) - count(DISTINCT request) FROM bank_calls)::int AS "bankRepeats",
       (SELECT count(*) FROM overlaps_seen)::int AS overlaps`,
  );
  return figures!;
}

export function isClean(findings: Findings): boolean {
  return Object.values(findings).every((rows) => rows.length === 0);
}

async function runChecks(
  { database }: Pick<World, 'database'>,
  checks: Record<string, string>,
): Promise<Findings> {
  const findings: Findings = {};
  for (const [name, query] of Object.entries(checks)) findings[name] = await database.sql(query);
  return findings;
}
