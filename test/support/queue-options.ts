import {
  type BackendFactory,
  createPostgresBackend,
  createRedisBackend,
  type QueueOptions,
  setDefaultBackendFactory,
} from 'bullmq';
import type { Backend } from './backends.js';

// BullMQ has one default backend for a process. This one lets each connection choose.
const eitherBackend = (name: string, options: any, factoryOptions: any) =>
  options.connection?.connectionString
    ? createPostgresBackend(name, options, factoryOptions)
    : createRedisBackend(name, options, factoryOptions);

/** Options for `BullModule.forRoot`, `new Queue` or `new Worker` that reach a database's queues. */
export function queueOptions(
  backend: Backend,
  database: { name: string; url: string },
  redisUrl = process.env.TEST_REDIS_URL,
): QueueOptions {
  setDefaultBackendFactory(eitherBackend as BackendFactory);
  if (backend === 'postgres') {
    const connection = {
      connectionString: database.url,
      application_name: 'bullmq',
      migrate: true,
      max: 4,
    };
    return { connection } as QueueOptions;
  }
  if (!redisUrl) throw new Error('No Redis is running. Use describeEachBackend or describeWith.');
  return { connection: { url: redisUrl }, prefix: database.name };
}
