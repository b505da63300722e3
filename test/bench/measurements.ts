import assert from 'node:assert/strict';
import pg from 'pg';
import {
  Acidic,
  OutboxService,
  RetentionService,
  RunsService,
  TransactionService,
  WorkflowService,
} from '../../src/index.js';
import { startWorker } from '../support/worker.js';
import { expectNotes, startBenchApp } from './bench-app.js';
import { insertNote, STEPS, storeRuns, threeSteps } from './job-workloads.js';
import { percentile, type SideSpec, timed, type Workload } from './protocol.js';

export const measurements = {
  /** One job at a time, from the return of its transaction to the start of its handler. */
  async commitToHandler(spec: SideSpec): Promise<Workload> {
    let startedAt = 0;
    const handler = () => () => void (startedAt = performance.now());
    const { app, completions } = await startBenchApp(spec, { withModule: true, handler });
    const [transactions, outbox] = [app.get(TransactionService), app.get(OutboxService)];
    return {
      async measure(count) {
        const times: number[] = [];
        while (times.length < count * 2) {
          const done = completions(1);
          await transactions.run(() => outbox.add('bench', 'job', {}));
          const committedAt = performance.now();
          await done;
          times.push(startedAt - committedAt);
        }
        const warm = times.slice(count);
        return { 'p50 ms': percentile(warm, 0.5), 'p99 ms': percentile(warm, 0.99) };
      },
    };
  },

  /** Counted on the wire, over all of the application's connections. */
  async wireCounts(spec: SideSpec): Promise<Workload> {
    const { app, drain } = await startBenchApp(spec, threeSteps);
    const counts = { statements: 0, 'round trips': 0, 'commits, lock calls included': 0 };
    const { emit } = pg.Connection.prototype;
    pg.Connection.prototype.emit = function (event: string, message?: { status?: string }) {
      if (event === 'commandComplete') counts.statements++;
      if (event === 'readyForQuery') counts['round trips']++;
      if (event === 'readyForQuery' && message?.status === 'I')
        counts['commits, lock calls included']++;
      return emit.call(this, event, message);
    };
    return {
      async measure(count) {
        await drain(count);
        const perStep = Object.entries(counts).map(([name, total]) => [
          name,
          total / count / STEPS.length,
        ]);
        await expectNotes(app, count * STEPS.length);
        return Object.fromEntries(perStep);
      },
    };
  },

  async forEach(spec: SideSpec): Promise<Workload> {
    const { app, drain } = await startBenchApp(spec, {
      withModule: true,
      decorators: [Acidic()],
      handler: (app) => async (job) => {
        const items = Array.from({ length: job.data.items }, (_, index) => index);
        await app
          .get(WorkflowService)
          .forEach('each', items, (_, { manager }) => insertNote(manager));
      },
    });
    async function run(items: number) {
      await app.sql('TRUNCATE job_contracts.steps, job_contracts.runs');
      const seconds = (await drain(1, { items })) / 1000;
      await expectNotes(app, items);
      const [row] = await app.sql(`SELECT pg_total_relation_size('job_contracts.steps') AS bytes`);
      return { seconds, megabytes: row!.bytes / 2 ** 20 };
    }
    return {
      async measure(count) {
        await run(count / 10);
        const [few, many] = [await run(count / 10), await run(count)];
        return {
          [`${count / 10} items, s`]: few.seconds,
          [`${count} items, s`]: many.seconds,
          'ratio of times': many.seconds / few.seconds,
          'ratio of storage': many.megabytes / few.megabytes,
        };
      },
    };
  },

  async heap(spec: SideSpec): Promise<Workload> {
    const { app, drain } = await startBenchApp(spec, threeSteps);
    async function heapAfter(jobs: number) {
      await drain(jobs);
      await expectNotes(app, jobs * STEPS.length);
      globalThis.gc!();
      return process.memoryUsage().heapUsed / 2 ** 20;
    }
    return {
      async measure(count) {
        const [early, late] = [await heapAfter(count / 10), await heapAfter(count - count / 10)];
        return {
          [`after ${count / 10} jobs, MiB`]: early,
          [`after ${count} jobs, MiB`]: late,
          ratio: late / early,
        };
      },
    };
  },

  async operations(): Promise<Workload> {
    const app = await startWorker({ options: { retention: false } });
    const runs = app.get(RunsService);
    return {
      async measure(count) {
        await storeRuns(app, count, '8 days');
        const figures: Record<string, number> = {};
        for (const [name, filter] of Object.entries({
          all: {},
          failed: { state: 'failed' as const },
        })) {
          const times: number[] = [];
          while (times.length < 50) times.push(await timed(() => runs.list(filter)));
          figures[`list ${name}, p50 ms`] = percentile(times, 0.5);
        }
        const purging = await timed(() => app.get(RetentionService).purge({ keepFor: '7d' }));
        assert.deepEqual(await app.sql('SELECT FROM job_contracts.steps LIMIT 1'), []);
        figures['runs purged a second'] = (count / purging) * 1000;
        return figures;
      },
    };
  },
};
