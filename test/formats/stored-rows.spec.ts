import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { RunsService } from '../../src/index.js';
import { MIGRATIONS } from '../../src/schema/migrations.js';
import { createDatabase, eventually, Note } from '../support/index.js';
import { startFlows } from '../workflows/flows.js';

const RUN = '617383ce-fefa-9f0d-6007-45d8a6c9b3ab';
const [first] = MIGRATIONS;

describe('rows of format 1', () => {
  it('keeps the migration that made their tables', () => {
    expect(createHash('sha256').update(first!.sql('"job_contracts"')).digest('hex')).toBe(
      '8b96e9400774b05bba821c830f6bdccc13735d3d093c29d2ac46d91b54ecf4c7',
    );
  });

  it('open whole, and their runs go on', async () => {
    const database = await createDatabase();
    await database.sql(`CREATE SCHEMA job_contracts; ${first!.sql('job_contracts')}
      CREATE TABLE job_contracts.migrations (
        version integer PRIMARY KEY, name text NOT NULL, breaking boolean NOT NULL,
        applied_at timestamptz NOT NULL DEFAULT now());
      INSERT INTO job_contracts.migrations VALUES (1, 'first', false);
      ${readFileSync(new URL('./format-1.sql', import.meta.url), 'utf8')}`);
    const f = await startFlows({ database });
    const never = () => Promise.reject(new Error('ran again'));
    let seen: any;
    f.define(async (job) => {
      const saved = await f.workflow.step('save', never);
      const error = await f.workflow.step('charge', never).catch((caught) => caught);
      await f.workflow.sleep('nap', '1h');
      const checks = await f.workflow.awaitJobs('checks', []);
      const paid = await f.workflow.forEach('pay', never, (who, { idempotencyKey }) => [
        who,
        idempotencyKey,
      ]);
      seen = { data: job.data, saved, error, checks, paid };
    }, 'book');

    await f.app.get(RunsService).retry(RUN);

    await eventually(async () => expect((await f.runOf({ name: 'book' })).state).toBe('completed'));
    expect(seen).toMatchObject({
      data: { fare: 12 },
      saved: {
        note: { id: 7, text: 'nul \0', createdAt: new Date(1_700_000_000_000) },
        big: 9_007_199_254_740_993n,
        bytes: Buffer.from([0, 255]),
      },
      error: { message: 'declined', code: 51 },
      checks: ['clean'],
      paid: ['paid before', ['bob', '46e5f08d-37ef-3583-0649-eab264eaf377']],
    });
    expect(seen.saved.note).toBeInstanceOf(Note);
    expect(seen.error).toBeInstanceOf(RangeError);
    expect((await f.app.settled({ queueName: 'flows', id: 'stand-in' })).returnvalue).toBe(42);
  });
});
