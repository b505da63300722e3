import assert from 'node:assert/strict';
import type { EntityManager } from 'typeorm';
import {
  Acidic,
  Contract,
  DurationContract,
  OutboxService,
  QueueNameContract,
  TransactionService,
  WorkflowService,
} from '../../src/index.js';
import type { TestApp } from '../support/test-app.js';
import { Note } from '../support/worker.js';
import { type BenchSettings, expectNotes, startBenchApp } from './bench-app.js';
import { inLoops, type SideSpec, timed, type Workload } from './protocol.js';

export const STEPS = ['first', 'second', 'third'];

/** The unit of work on every side. */
export async function insertNote(manager: EntityManager): Promise<number> {
  return (await manager.insert(Note, { text: 'note' })).identifiers[0]?.id;
}

export const threeSteps: BenchSettings = {
  withModule: true,
  decorators: [Acidic()],
  handler: (app) => {
    const workflow = app.get(WorkflowService);
    const { manager } = app.dataSource;
    return async () => {
      for (const name of STEPS) await workflow.step(name, () => insertNote(manager));
    };
  },
};

function transactions(count: number): BenchSettings {
  return {
    withModule: false,
    handler:
      ({ dataSource }) =>
      async () => {
        for (let done = 0; done < count; done++) await dataSource.transaction(insertNote);
      },
  };
}

function jobs(notesPerJob: number, settings: BenchSettings) {
  return async (spec: SideSpec): Promise<Workload> => {
    const { app, drain } = await startBenchApp(spec, settings);
    if (spec.storedRuns) await storeRuns(app, spec.storedRuns);
    return {
      async round(count) {
        const milliseconds = await drain(count);
        await expectNotes(app, count * notesPerJob);
        assert.deepEqual(
          app.logs.filter(({ level }) => level === 'warn' || level === 'error'),
          [],
        );
        return milliseconds;
      },
    };
  };
}

/** Completed three-step runs, as many days of work would leave them. */
export async function storeRuns(app: TestApp, count: number, age = '1 day'): Promise<void> {
  await app.sql(
    `WITH run AS (
       INSERT INTO job_contracts.runs
         (id, queue, job_name, job_id, job_timestamp, job_data, job_options, state, created_at, updated_at)
       SELECT md5(n::text)::uuid, 'bench', 'job', n, n, '{}', '{"attempts":0}', 'completed', at, at
       FROM generate_series(1, $1::int) AS n, LATERAL (SELECT now() - $2::interval + n * interval '1 ms' AS at) AS t
       RETURNING id
     )
     INSERT INTO job_contracts.steps (run_id, position, attempt, started_at, duration_ms, kind, name, value)
     SELECT id, position, 1, now(), 1, CASE position WHEN 3 THEN 'end' ELSE 'step' END, position, '[[1],1]'
     FROM run, generate_series(0, 3) AS position`,
    [count, age],
  );
  await app.sql('VACUUM ANALYZE');
  await app.sql('CHECKPOINT');
}

function producers(withModule: boolean, produce: (app: TestApp) => () => Promise<unknown>) {
  return async (spec: SideSpec): Promise<Workload> => {
    const { app, completions } = await startBenchApp(spec, { withModule });
    const one = produce(app);
    return {
      async round(count) {
        const milliseconds = await timed(() =>
          Promise.all([completions(count), inLoops(count, one)]),
        );
        await expectNotes(app, count);
        return milliseconds;
      },
    };
  };
}

export const jobWorkloads = {
  threeSteps: jobs(3, threeSteps),
  threeTransactions: jobs(3, transactions(3)),
  noSteps: jobs(1, {
    withModule: true,
    decorators: [Acidic()],
    handler:
      ({ dataSource }) =>
      () =>
        insertNote(dataSource.manager),
  }),
  oneTransaction: jobs(1, transactions(1)),
  emptyWithContracts: jobs(0, {
    withModule: true,
    decorators: [
      Contract(new DurationContract({ max: '1h' }), new QueueNameContract({ queueName: 'bench' })),
    ],
  }),
  empty: jobs(0, { withModule: false }),
  outboxAdd: producers(true, (app) => {
    const [service, outbox] = [app.get(TransactionService), app.get(OutboxService)];
    return () =>
      service.run(async (manager) => outbox.add('bench', 'job', { id: await insertNote(manager) }));
  }),
  queueAdd: producers(false, (app) => {
    const { dataSource } = app;
    const queue = app.queue('bench');
    return async () => queue.add('job', { id: await dataSource.transaction(insertNote) });
  }),
};
