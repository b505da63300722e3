import { startPostgres } from '../../sample-app/local/postgres.js';
import { findProgram } from './find-program.js';
import { startRedis } from './redis.js';

const OPTIONAL_PROGRAMS = {
  'redis-server': 'stop and restart Redis',
  pgbouncer: 'go through PgBouncer',
  chromium: 'drive a browser',
};

/** Starts the servers that all tests of a run share, and returns the function that stops them. */
export async function startSharedServers(): Promise<() => Promise<void>> {
  const { DATABASE_URL, REDIS_URL, REQUIRE_ALL_SERVERS } = process.env;
  const notes = Object.entries(OPTIONAL_PROGRAMS)
    .filter(([program]) => !findProgram(program))
    .map(([program, tests]) => {
      const what = program === 'redis-server' && !REDIS_URL ? 'use Redis' : tests;
      return `${program} is not on the PATH, so the tests that ${what} are left out.`;
    });
  if (notes.length > 0 && REQUIRE_ALL_SERVERS === '1') {
    throw new Error(`REQUIRE_ALL_SERVERS is set, but:\n${notes.join('\n')}`);
  }

  const [postgres, redis] = await Promise.all([
    DATABASE_URL
      ? undefined
      : startPostgres({ durable: false, settings: { max_connections: 500 } }),
    REDIS_URL || !findProgram('redis-server') ? undefined : startRedis(),
  ]);
  process.env.TEST_DATABASE_URL = postgres?.url ?? DATABASE_URL;
  process.env.TEST_REDIS_URL = redis?.url ?? REDIS_URL ?? '';

  return async () => {
    await Promise.all([postgres?.destroy(), redis?.destroy()]);
    // Last, where it is read.
    for (const note of notes) console.warn(note);
  };
}
