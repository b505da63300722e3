import { Redis } from 'ioredis';
import pg from 'pg';
import { createScratchDatabase } from '../../sample-app/local/scratch-database.js';
import { onCleanup } from './cleanup.js';

/** An empty database, and with it a set of queues: its name is their prefix in Redis. */
export class TestDatabase {
  private readonly pool: pg.Pool;

  constructor(
    readonly name: string,
    readonly url: string,
  ) {
    this.pool = new pg.Pool({ ...this.clientConfig(), max: 4, allowExitOnIdle: true });
    // Tests terminate connections on purpose; the pool replaces them.
    this.pool.on('error', () => {});
  }

  /** Runs a statement on a connection that the application knows nothing of. */
  readonly sql = async <Row = Record<string, any>>(text: string, values?: unknown[]) =>
    (await this.pool.query(text, values)).rows as Row[];

  /** Opens one session, as `psql` would, to hold a lock or a transaction. */
  async connect(): Promise<pg.Client> {
    const client = new pg.Client(this.clientConfig());
    client.on('error', () => {});
    await client.connect();
    onCleanup(() => client.end());
    return client;
  }

  async disconnect(): Promise<void> {
    await this.pool.end();
  }

  private clientConfig(): pg.ClientConfig {
    return { connectionString: this.url, application_name: 'test' };
  }
}

/** Creates a database on the shared server, or on the one given. It is dropped after the test. */
export async function createDatabase(server?: { url: string }): Promise<TestDatabase> {
  const serverUrl = server?.url ?? process.env.TEST_DATABASE_URL;
  if (!serverUrl) throw new Error('No shared Postgres is running. Run tests with "npm test".');
  const scratch = await createScratchDatabase(serverUrl);
  const database = new TestDatabase(scratch.name, scratch.url);
  onCleanup(async () => {
    const disconnected = database.disconnect();
    // A test's own server may be stopped by now, and takes its databases with it.
    if (!server) await scratch.drop();
    await disconnected;
    if (process.env.REDIS_URL) await removeKeys(process.env.REDIS_URL, scratch.name);
  });
  return database;
}

async function removeKeys(url: string, prefix: string): Promise<void> {
  const redis = new Redis(url);
  try {
    for await (const keys of redis.scanStream({ match: `${prefix}:*`, count: 1000 })) {
      if (keys.length > 0) await redis.unlink(keys);
    }
  } finally {
    redis.disconnect();
  }
}
