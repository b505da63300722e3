// The side of `spawnWorker` that runs in the worker's process.
import 'reflect-metadata';
import { TestDatabase } from './database.js';
import type { Message, WorkerTarget } from './spawn-worker.js';
import { type AppOptions, startApp } from './start-app.js';
import type { TestApp } from './test-app.js';
import { eventually } from './waiting.js';

export { Account, Note } from './entities.js';

const unread: Message[] = [];
process.on('message', (message: Message) => unread.push(message));

/** Resolves once the message is on its way, so the process may die right after. */
export function tellParent(type: string, payload?: unknown): Promise<void> {
  return new Promise((resolve) => process.send?.({ type, payload }, () => resolve()));
}

/** Takes the oldest message of that type from the test, waiting for it, and gives its payload. */
export async function fromParent<T = any>(type: string): Promise<T> {
  const take = () => {
    const index = unread.findIndex((message) => message.type === type);
    if (index < 0) throw new Error(`The test has not sent "${type}".`);
    return unread.splice(index, 1)[0]?.payload as T;
  };
  const [payload] = await eventually(() => [take()], { timeout: 120_000, interval: 5 });
  return payload as T;
}

/** Like `startApp`, on the database and the queues of the test that spawned this process. */
export async function startWorker(options: AppOptions): Promise<TestApp> {
  const { database, ...target } = JSON.parse(process.env.WORKER_TARGET ?? '') as WorkerTarget;
  const app = await startApp({
    ...target,
    database: new TestDatabase(database.name, database.url),
    ...options,
  });
  process.on('message', ({ type }: Message) => {
    // No process.exit(): whatever the application leaves open must show.
    if (type === 'worker:close') void app.close().then(() => process.channel?.unref());
  });
  await tellParent('worker:ready');
  return app;
}
