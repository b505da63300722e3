import path from 'node:path';
import { type LocalPostgres, startPostgres } from '../../sample-app/local/postgres.js';
import type { Backend } from '../support/backends.js';
import { createDatabase, type TestDatabase } from '../support/database.js';
import { type LocalRedis, startRedis } from '../support/redis.js';
import { type Bank, startBank } from './bank.js';
import { Member } from './member.js';
import { KEEP_COPIES, SCHEMA } from './workload.js';

const WORKERS = 3;

/** The servers and processes of one run. All are its own, on loopback. */
export interface World {
  backend: Backend;
  postgres: LocalPostgres;
  redis: LocalRedis | undefined;
  database: TestDatabase;
  bank: Bank;
  producer: Member;
  workers: Member[];
  members: Member[];
}

export async function withWorld<T>(
  backend: Backend,
  isControl: boolean,
  use: (world: World) => Promise<T>,
): Promise<T> {
  const cleanups: (() => unknown)[] = [];
  try {
    const postgres = await startPostgres({ durable: true });
    cleanups.push(() => postgres.destroy());
    const redis = backend === 'redis' ? await startRedis({ appendOnly: true }) : undefined;
    cleanups.push(() => redis?.destroy());
    const bank = await startBank();
    cleanups.push(bank.close);
    const database = await createDatabase(postgres);
    cleanups.push(() => database.disconnect());
    await database.sql(SCHEMA);

    const member = (name: string, program: string) =>
      new Member(
        name,
        new URL(program, import.meta.url),
        { database, backend, redisUrl: redis?.url },
        {
          // In the server's folder, which is removed however this process ends.
          CHAOS_GAUGE: path.join(postgres.server.folder, `${name}.gauge`),
          CHAOS_BANK: bank.url,
          CHAOS_CONTROL: isControl ? '1' : '0',
          TEST_LOGS: '1',
        },
      );
    const producer = member('producer', './producer.js');
    const workers = Array.from({ length: WORKERS }, (_, n) =>
      member(`worker-${n + 1}`, './worker.js'),
    );
    const members = [producer, ...workers];
    cleanups.push(() => Promise.all(members.map((each) => each.destroy())));
    await Promise.all(members.map((each) => each.start()));
    await database.sql(KEEP_COPIES);

    return await use({ backend, postgres, redis, database, bank, producer, workers, members });
  } finally {
    for (const cleanup of cleanups.reverse()) await cleanup();
  }
}
