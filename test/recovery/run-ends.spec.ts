import { randomUUID } from 'node:crypto';
import type { Job } from 'bullmq';
import { DiscardOn, RunCrashedError } from '../../src/index.js';
import { failAtStart } from '../../src/jobs/bullmq/job-locks.store.js';
import { createDatabase, eventually } from '../support/index.js';
import { startWatched, type Watched } from './support.js';

class Stale extends Error {}

const SOON = { timeout: 10_000 };
const stateBecomes = (f: Watched, job: Job, state: string) =>
  eventually(async () => expect((await f.runOf(job))?.state).toBe(state), SOON);

it('takes a connection that is refused beside a full pool for an outage', async () => {
  const f = await startWatched({ poolSize: 1 });
  const admin = await (await createDatabase()).connect();
  const allow = (isOn: boolean) =>
    admin.query(`ALTER DATABASE ${f.app.database.name} ALLOW_CONNECTIONS ${isOn}`);
  const cancelInOutage = async () => {
    const runner = f.app.dataSource.createQueryRunner();
    await runner.connect();
    await allow(false);
    await f.runs.cancel(randomUUID()).finally(() => allow(true).then(() => runner.release()));
  };

  const job = await f.run(({ attemptsStarted }) =>
    f.workflow.step('cancel', () => (attemptsStarted === 1 ? cancelInOutage() : undefined), {
      transaction: false,
    }),
  );

  expect([job.state, job.failedReason, job.attemptsMade]).toEqual(['completed', undefined, 1]);
});

describe('a job that ends for good while Postgres takes no writes', () => {
  let f: Watched;
  beforeAll(async () => {
    f = await startWatched({ decorators: [DiscardOn(Stale)] });
    await f.app.sql(`CREATE SEQUENCE ends;
      CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF nextval('public.ends') <= 2 THEN RAISE read_only_sql_transaction; END IF;
        RETURN NEW;
      END $$;
      CREATE TRIGGER refuse BEFORE UPDATE OF state ON job_contracts.runs FOR EACH ROW
        WHEN (NEW.state IN ('failed', 'discarded')) EXECUTE FUNCTION refuse()`);
  });
  beforeEach(() => f.app.sql('ALTER SEQUENCE ends RESTART'));

  it.each([
    ['failed', new Error('declined')],
    ['discarded', new Stale('too late')],
  ])('stays until its run is %s', async (state, error) => {
    const job = await f.run(() => Promise.reject(error));

    expect(job.attemptsMade).toBe(1);
    expect(await f.detailsOf(job)).toMatchObject({ state, lastError: { message: error.message } });
  });

  it('has its run marked afterwards, if BullMQ has failed it', async () => {
    const job = await f.add(() => f.workflow.sleep('nap', '1h'));
    await eventually(() => job.isDelayed());

    await failAtStart(f.worker, job.id!, 'stalled');
    await job.promote();

    await stateBecomes(f, job, 'failed');
  });
});

it('does not run a failed job again when Postgres goes right after recording that', async () => {
  const f = await startWatched();
  await f.app.sql(`CREATE SEQUENCE refusals;
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      IF NOT EXISTS (SELECT FROM job_contracts.runs WHERE state = 'failed') THEN RETURN NULL; END IF;
      IF nextval('public.refusals') = 1 THEN RAISE read_only_sql_transaction; END IF;
      RETURN NULL;
    END $$;
    CREATE TRIGGER refuse BEFORE UPDATE OF state ON job_contracts.runs EXECUTE FUNCTION refuse()`);
  let tries = 0;

  const job = await f.run(() => (tries++, Promise.reject(new Error('declined'))));

  expect([job.state, tries, (await f.runOf(job)).state]).toEqual(['failed', 1, 'failed']);
});

describe('a run that has crashed too often', () => {
  async function crash(decorators: ClassDecorator[] = []) {
    const f = await startWatched({
      options: { recovery: { maxCrashes: 2 } },
      acidic: { uniqueBy: () => 'one' },
      decorators,
    });
    const counts = { tries: 0, isMended: false };
    const job = await f.run(async () => {
      counts.tries++;
      if (!counts.isMended) await f.notes.query('SELECT pg_terminate_backend(pg_backend_pid())');
    });
    const queue = f.app.queue('flows');
    return { f, counts, queue, job: (await queue.getJob(job.id!))! };
  }

  it('gives no more tries to its job when a fault brings that back, but to a new one', async () => {
    const { f, counts, queue, job } = await crash();
    await job.remove();

    const again = await queue.add(job.name, {}, { jobId: 'again', timestamp: job.timestamp });
    expect([(await f.app.settled(again)).state, counts.tries]).toEqual(['failed', 2]);

    counts.isMended = true;
    const later = await queue.add(job.name, {}, { timestamp: Date.now() + 1000 });
    expect((await f.app.settled(later)).state).toBe('completed');
  });

  it("starts afresh with BullMQ's own retry", async () => {
    const { f, counts, job } = await crash();
    counts.isMended = true;

    await job.retry();

    await stateBecomes(f, job, 'completed');
  });

  it('is discarded with its job, and starts afresh with a new one', async () => {
    const { f, counts, queue, job } = await crash([DiscardOn(RunCrashedError)]);
    expect((await f.runOf(job)).state).toBe('discarded');
    counts.isMended = true;

    await f.app.settled(await queue.add(job.name, {}, { timestamp: Date.now() + 1000 }));

    expect((await f.runOf(job)).state).toBe('completed');
  });
});
