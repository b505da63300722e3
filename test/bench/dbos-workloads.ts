import { eventually } from '../support/waiting.js';
import { startWorker } from '../support/worker.js';
import { expectNotes } from './bench-app.js';
import { insertNote, STEPS } from './job-workloads.js';
import { CONCURRENCY, inLoops, POOL_SIZE, timed, type Workload } from './protocol.js';

async function startDbos() {
  const { DBOS } = await import('@dbos-inc/dbos-sdk');
  const app = await startWorker({
    options: false,
    poolSize: POOL_SIZE,
    typeorm: { extra: { idleTimeoutMillis: 0 } },
  });
  const { dataSource } = app;
  const workflow = DBOS.registerWorkflow(
    async () => {
      for (const name of STEPS)
        await DBOS.runStep(() => dataSource.transaction(insertNote), { name });
    },
    { name: 'bench' },
  );
  DBOS.setConfig({
    name: 'bench',
    systemDatabaseUrl: app.database.url,
    systemDatabasePoolSize: POOL_SIZE,
    runAdminServer: false,
    logLevel: 'error',
  });
  await DBOS.launch();
  return { DBOS, app, workflow };
}

export const dbosWorkloads = {
  /** DBOS at its best: workflows are called in process, and pay for no queue. */
  async dbosDirect(): Promise<Workload> {
    const { app, workflow } = await startDbos();
    return {
      async round(count) {
        const milliseconds = await timed(() => inLoops(count, () => workflow()));
        await expectNotes(app, count * STEPS.length);
        return milliseconds;
      },
    };
  },

  /** Like our side: a queue is filled, and then its draining is timed. */
  async dbosQueued(): Promise<Workload> {
    const { DBOS, app, workflow } = await startDbos();
    await DBOS.registerQueue('bench', { workerConcurrency: CONCURRENCY, minPollingIntervalMs: 5 });
    const isLeft = `SELECT FROM dbos.workflow_status WHERE status IN ('ENQUEUED', 'PENDING') LIMIT 1`;
    return {
      async round(count) {
        // DBOS cannot pause a queue, so the workflows wait under a name that nobody serves.
        await inLoops(count, () => DBOS.startWorkflow(workflow, { queueName: 'waiting' })());
        await app.sql(
          `UPDATE dbos.workflow_status SET queue_name = 'bench' WHERE queue_name = 'waiting'`,
        );
        const milliseconds = await timed(() =>
          eventually(async () => (await app.sql(isLeft)).length === 0, {
            timeout: 600_000,
            interval: 50,
          }),
        );
        await expectNotes(app, count * STEPS.length);
        return milliseconds;
      },
    };
  },
};
