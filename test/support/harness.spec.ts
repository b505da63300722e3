import { existsSync } from 'node:fs';
import { Processor, WorkerHost } from '@nestjs/bullmq';
import type { Job } from 'bullmq';
import { Redis } from 'ioredis';
import {
  createDatabase,
  describeEachBackend,
  describeWith,
  eventually,
  onCleanup,
  spawnWorker,
  startApp,
  startPgBouncer,
  startPostgres,
  startRedis,
} from './index.js';

@Processor('echo')
class EchoProcessor extends WorkerHost {
  async process(job: Job) {
    if (job.name === 'fail') throw new Error('as asked');
    return job.data;
  }
}

describeEachBackend('the test harness', (backend) => {
  it('runs jobs to their end', async () => {
    const app = await startApp({ backend, queues: ['echo'], providers: [EchoProcessor] });

    expect(await app.runJob('echo', 'echo', { n: 1 })).toMatchObject({
      state: 'completed',
      returnvalue: { n: 1 },
    });
    expect(await app.runJob('echo', 'fail', {}, { attempts: 2 })).toMatchObject({
      state: 'failed',
      failedReason: 'as asked',
      attemptsMade: 2,
    });
  });

  it('shares its database and queues with a worker process', async () => {
    const app = await startApp({ backend, queues: ['notes'] });
    const worker = await spawnWorker(new URL('./fixtures/note.worker.ts', import.meta.url), app);

    const job = await app.queue('notes').add('write', {});
    expect(await worker.next('started')).toBe(job.id);
    worker.send('text', 'hello');

    expect((await app.settled(job)).returnvalue).toBe(worker.pid);
    expect(await app.notes()).toEqual(['hello']);
    expect(await worker.close()).toEqual({ code: 0, signal: null });
  });

  it('leaves no connection after a failed boot', async () => {
    const database = await createDatabase();
    const onApplicationBootstrap = () => Promise.reject(new Error('no boot'));
    const providers = [EchoProcessor, { provide: 'bad', useValue: { onApplicationBootstrap } }];

    await expect(startApp({ backend, database, queues: ['echo'], providers })).rejects.toThrow(
      'no boot',
    );

    await eventually(async () => {
      const others = await database.sql(
        `SELECT application_name, query FROM pg_stat_activity WHERE datname = current_database()
         AND backend_type = 'client backend' AND application_name <> 'test'`,
      );
      expect(others).toEqual([]);
    });
  });
});

describe('a private Postgres', () => {
  it('keeps its data across a crash, and leaves nothing once destroyed', async () => {
    const postgres = await startPostgres();
    const database = await createDatabase(postgres);
    await database.sql('CREATE TABLE kept AS SELECT 1 AS n');

    await postgres.restart('immediate');

    expect(await database.sql('SELECT n FROM kept')).toEqual([{ n: 1 }]);
    expect(postgres.server.log).toContain('automatic recovery');
    await postgres.destroy();
    expect(existsSync(postgres.server.folder)).toBe(false);
  });
});

describeWith('redis-server', 'a private Redis', () => {
  it('keeps its data across a crash when it is append-only', async () => {
    const redis = await startRedis({ appendOnly: true });
    const client = new Redis(redis.url).on('error', () => {});
    onCleanup(() => client.disconnect());
    await client.set('kept', '1');

    await redis.restart('immediate');

    expect(await client.get('kept')).toBe('1');
  });
});

describeWith('pgbouncer', 'a private PgBouncer', () => {
  it('stands between the application and its database', async () => {
    const database = await createDatabase();
    const pooler = await startPgBouncer({ database, poolSize: 1 });
    const app = await startApp({ database, typeorm: { url: pooler.url }, options: false });

    const ask = () => app.dataSource.query('SELECT pg_backend_pid()');
    const [first, second] = await Promise.all([ask(), ask()]);

    expect(first).toEqual(second);
  });
});
