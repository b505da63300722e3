import { AdvisoryLockService, RetryOn } from '../../src/index.js';
import { eventually, Note } from '../support/index.js';
import { type FlowOptions, startFlows } from '../workflows/flows.js';

// The expected values were computed apart from the library. They are promises: never edit them.
const JOB = { jobId: 'j1', timestamp: 1_700_000_000_000 };
const DATA = { b: { c: null }, a: [1, 'é'] };
const HELD = `SELECT ((classid::bigint << 32) | objid::bigint)::text AS key FROM pg_locks
  WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

describe('keys of format 1', () => {
  it.each<[string, FlowOptions['acidic'], string]>([
    ['jobId', {}, '617383ce-fefa-9f0d-6007-45d8a6c9b3ab'],
    ['jobData', { uniqueBy: 'jobData' }, 'e49ec464-3d8b-1bbf-3f55-a648c8054a2e'],
    [
      'a function',
      { uniqueBy: () => ({ tenant: 'é', id: 7 }) },
      '9a038a3f-76f0-1ff1-224f-17ebeb1e5a96',
    ],
  ])('names a run that is unique by %s', async (_, acidic, id) => {
    const f = await startFlows({ acidic });
    const job = await f.app.runJob(
      'flows',
      f.define(() => {}, 'book'),
      DATA,
      JOB,
    );

    expect((await f.runOf(job)).id).toBe(id);
  });

  it('makes idempotency keys, the lock of a run and outbox keys', async () => {
    const f = await startFlows();
    f.define(() => {}, 'receipt');
    f.define(async () => {
      const step = await f.workflow.step('charge', ({ idempotencyKey }) => idempotencyKey);
      const [item] = await f.workflow.forEach(
        'pay',
        [1],
        (_, { idempotencyKey }) => idempotencyKey,
      );
      await f.outbox.add('plain', 'receipt', {}, { uniqueBy: ['ride', 7] });
      return { step, item, locks: await f.app.sql(HELD) };
    }, 'book');

    expect((await f.app.runJob('flows', 'book', DATA, JOB)).returnvalue).toEqual({
      step: '287d218c-4b20-915b-758a-aa17a18b807d',
      item: 'c4218fc7-ee79-645e-2661-c1f84b92eb48',
      locks: [{ key: '3945771494867000767' }],
    });
    expect(await f.app.sql('SELECT key FROM job_contracts.outbox_keys')).toEqual([
      { key: '370af016-3476-a177-c8f1-1a9209080777' },
    ]);
  });

  it('makes lock keys', async () => {
    const { app } = await startFlows();
    const keyOf = (key: string | object) =>
      app.get(AdvisoryLockService).withLock(key, async () => (await app.sql(HELD))[0]!.key);

    expect(await keyOf('payout:42')).toBe('-7352267930425789572');
    expect(await keyOf(Object.assign(new Note(), { id: 7 }))).toBe('7992202728521873459');
  });

  it('names the retry counts of a job and its move, and tells the stand-in where it came from', async () => {
    const f = await startFlows({
      decorators: [RetryOn(RangeError, { queue: 'plain', wait: '1h' })],
    });
    await f.app.runJob(
      'flows',
      f.define(() => Promise.reject(new RangeError())),
      DATA,
      JOB,
    );

    expect(await f.app.sql('SELECT job, rule, count FROM job_contracts.retry_counts')).toEqual([
      { job: '84e1e277-9802-4651-7316-f270f6e05065', rule: 'RangeError', count: 1 },
    ]);
    expect(await f.app.sql('SELECT key FROM job_contracts.outbox_keys')).toEqual([
      { key: '28bc2257-ea48-6884-162a-1c4a74aac0d0' },
    ]);
    const standIn = await eventually(
      async () => (await f.app.queue('plain').getDelayed())[0] ?? false,
    );
    expect(standIn).toMatchObject({
      opts: {
        jobContracts: {
          jobId: expect.any(String),
          moves: 1,
          origin: { queue: 'flows', id: 'j1', timestamp: JOB.timestamp },
        },
      },
    });
  });
});
