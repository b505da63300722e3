// What the worker and the producer share. This runs in their processes.
import fs from 'node:fs';
import type { WorkerHost } from '@nestjs/bullmq';
import type { Type } from '@nestjs/common';
import { startWorker } from '../support/worker.js';
import {
  IDLE_TRANSACTION_TIMEOUT_MS,
  LOCK_SESSION_TIMEOUT_MS,
  QUEUE_SETTINGS,
  QUEUES,
} from './workload.js';

const gauge = fs.openSync(process.env.CHAOS_GAUGE ?? '', 'w');
const inFlight: string[] = [];

/** Written synchronously, so that the file is exact at the moment of a SIGKILL or SIGSTOP. */
export function startWork(name: string): () => void {
  const save = () => fs.writeSync(gauge, `${inFlight.join(' ')}\n`, 0);
  inFlight.push(name);
  save();
  return () => {
    inFlight.splice(inFlight.indexOf(name), 1);
    save();
  };
}

export async function boot(processors: Type<WorkerHost>[]) {
  const app = await startWorker({
    queues: QUEUE_SETTINGS,
    providers: processors,
    options: { locks: { sessionTimeout: LOCK_SESSION_TIMEOUT_MS } },
    typeorm: {
      synchronize: false,
      extra: { idle_in_transaction_session_timeout: IDLE_TRANSACTION_TIMEOUT_MS },
    },
  });
  for (const name of QUEUES) app.queue(name).on('error', logError(`queue ${name}`));
  // On Postgres, BullMQ never repeats a first connection that failed. Such a boot must fail.
  await Promise.all([
    ...QUEUES.map((name) => app.queue(name).waitUntilReady()),
    ...processors.map((type) => app.get(type).worker.waitUntilReady()),
  ]);
  return app;
}

export function logError(source: string) {
  return (error: Error) => console.error(new Date().toISOString(), source, error.message);
}
