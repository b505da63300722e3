import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../support/waiting.js';
import type { Member } from './member.js';
import type { Random } from './random.js';
import { WORKER_OPTIONS } from './workload.js';
import type { World } from './world.js';

const WAIT = { timeout: 120_000, interval: 2 };
const TAKEOVER_MS = 10_000;

export interface Strike {
  world: World;
  random: Random;
  /** Lets the schedule go on while a process is still down. */
  inBackground(recovery: Promise<unknown>): void;
}

/** Resolves to whether it hit work in flight. A miss does its damage too, but is not counted. */
type Fault = (strike: Strike) => Promise<boolean>;

export const FAULTS = {
  async 'worker killed'(strike) {
    return kill(await busyWorker(strike), strike);
  },

  async 'producer killed'(strike) {
    const { producer } = strike.world;
    await eventually(() => producer.inFlight().length > 0, WAIT);
    return kill(producer, strike);
  },

  /** It counts only if BullMQ has taken a job away from the frozen worker. */
  async 'worker frozen'(strike) {
    const { world, random, inBackground } = strike;
    const victim = await busyWorker(strike);
    const seen = new Map(world.workers.map(({ process }) => [process, process.messages.length]));
    victim.state = 'frozen';
    victim.process.signal('SIGSTOP');
    await sleep(WORKER_OPTIONS.lockDuration / 2);
    const held = victim.inFlight();
    const hasStalled = () =>
      world.workers.some(({ process }) =>
        process.messages
          .slice(seen.get(process))
          .some(({ type, payload }) => type === 'stalled' && held.includes(payload as string)),
      );
    const isHit =
      held.length > 0 &&
      (await eventually(hasStalled, { timeout: TAKEOVER_MS }).catch(() => false));
    // It wakes before, during or after the second worker's go at its jobs.
    const wake = () => {
      victim.process.signal('SIGCONT');
      if (victim.state === 'frozen') victim.state = 'up';
    };
    inBackground(sleep(random.int(0, 2500)).then(wake));
    return isHit;
  },

  /** About half of all sessions: of the pools, of the locks and, on that backend, of the queues. */
  async 'backends terminated'(strike) {
    await workInFlight(strike);
    const ended = await strike.world.database.sql<{ busy: boolean }>(
      `WITH chosen AS MATERIALIZED (
         SELECT pid, application_name <> 'bullmq' AND xact_start IS NOT NULL
           OR pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory') AS busy
         FROM pg_stat_activity
         WHERE datname = current_database() AND backend_type = 'client backend'
           AND application_name <> 'test' AND hashtext(pid || $1) % 2 = 0
       ) SELECT pg_terminate_backend(pid) AND busy AS busy FROM chosen`,
      [String(strike.random.int(0, 1e9))],
    );
    return ended.some(({ busy }) => busy);
  },

  'Postgres crashed': (strike) => crash(strike.world.postgres, strike),

  'Redis crashed': (strike) => crash(strike.world.redis!, strike),

  /** Recent jobs again as they were, and unfinished transfers again under a new job id. */
  async 'jobs duplicated'(strike) {
    await workInFlight(strike);
    const again = await strike.world.database.sql<{ job_id: string }>(
      `INSERT INTO job_contracts.outbox (queue, job_name, job_id, job_data, job_options, last_error)
       (SELECT queue, job_name, job_id, job_data, job_options, 'duplicate'
        FROM copies ORDER BY id DESC LIMIT 40)
       UNION ALL
       (SELECT queue, job_name, 'twin-' || gen_random_uuid(), job_data, job_options, 'duplicate'
        FROM copies WHERE queue = 'transfers' AND NOT EXISTS (
          SELECT FROM effects WHERE name = 'receipt' AND request = (job_data::jsonb ->> 'id')::int)
        ORDER BY id LIMIT 10)
       RETURNING job_id`,
    );
    return again.some(({ job_id }) => job_id.startsWith('twin-'));
  },
} satisfies Record<string, Fault>;

export type FaultKind = keyof typeof FAULTS;

async function kill(victim: Member, { inBackground }: Strike): Promise<boolean> {
  const held = await victim.kill();
  inBackground(victim.start());
  return held.length > 0;
}

async function crash(server: NonNullable<World['redis']>, strike: Strike): Promise<boolean> {
  await workInFlight(strike);
  const stopped = server.stop('immediate');
  const isHit = isWorking(strike.world);
  await stopped;
  await sleep(strike.random.int(0, 500));
  await server.start();
  return isHit;
}

/** One of at least two that are up, so that there is another to take over. */
function busyWorker({ world, random }: Strike): Promise<Member> {
  const order = random.shuffle(world.workers);
  return eventually(() => {
    const up = order.filter(({ state }) => state === 'up');
    const busy = up.find((worker) => worker.inFlight().length > 0);
    if (up.length < 2 || !busy) throw new Error('No worker has a job to be hit in.');
    return busy;
  }, WAIT);
}

function isWorking({ workers }: World): boolean {
  return workers.some((worker) => worker.state === 'up' && worker.inFlight().length > 0);
}

async function workInFlight({ world }: Strike): Promise<void> {
  await eventually(() => isWorking(world), WAIT);
}
