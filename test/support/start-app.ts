import { BullModule, type RegisterQueueOptions } from '@nestjs/bullmq';
import type { DynamicModule, INestApplication, ModuleMetadata } from '@nestjs/common';
import { ModulesContainer, NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DataSource, type DataSourceOptions } from 'typeorm';
import { JobContractsModule, RetentionService } from '../../src/index.js';
import { type Backend, defaultBackend } from './backends.js';
import { onCleanup } from './cleanup.js';
import { createDatabase, type TestDatabase } from './database.js';
import { Account, Note } from './entities.js';
import { closeAfterFailedBoot } from './failed-boot.js';
import { captureLogs, capturingLogger, type LogEntry } from './logs.js';
import { queueOptions } from './queue-options.js';
import { TestApp } from './test-app.js';

export interface AppOptions extends Pick<ModuleMetadata, 'imports' | 'providers' | 'controllers'> {
  /** Default: Redis where there is one. */
  backend?: Backend;
  queues?: (string | RegisterQueueOptions)[];
  /** Default: `Note` and `Account`. Their tables are created and their repositories injectable. */
  entities?: Parameters<typeof TypeOrmModule.forFeature>[0];
  /** For `JobContractsModule.forRoot`. With `false` the module is not imported. */
  options?: Parameters<typeof JobContractsModule.forRoot>[0] | false;
  poolSize?: number;
  /** Default: a new one. Applications with the same database share their queues too. */
  database?: TestDatabase;
  /** Overrides for the data source, such as the `url` of a pooler, `replication` or a `logger`. */
  typeorm?: Partial<Extract<DataSourceOptions, { type: 'postgres' }>>;
  /** A Redis other than the shared one. */
  redisUrl?: string;
  /** The `extraOptions` of `BullModule.forRoot`. */
  bullExtraOptions?: { manualRegistration?: boolean };
  /** Listens on a free loopback port, at `app.url`. */
  http?: 'express' | 'fastify';
  /** Runs before an `http` application listens. */
  configure?: (app: INestApplication) => unknown;
}

/** Boots a Nest application on real servers. It is closed after the test. */
export async function startApp(settings: AppOptions = {}): Promise<TestApp> {
  const { backend = defaultBackend, redisUrl, entities = [Note, Account] } = settings;
  const database = settings.database ?? (await createDatabase());
  const logs: LogEntry[] = [];
  onCleanup(captureLogs(logs));

  const dataSource = await connect(database, { ...settings, entities });
  let modules: ModulesContainer | undefined;
  const queues = (settings.queues ?? []).map((name) =>
    typeof name === 'string' ? { name } : name,
  );
  const root: DynamicModule = {
    module: class TestAppModule {},
    imports: [
      TypeOrmModule.forRootAsync({
        useFactory: () => dataSource.options,
        dataSourceFactory: () => Promise.resolve(dataSource),
      }),
      TypeOrmModule.forFeature(entities),
      BullModule.forRoot({
        ...queueOptions(backend, database, redisUrl),
        extraOptions: settings.bullExtraOptions,
      }),
      BullModule.registerQueue(...queues),
      ...(settings.options === false ? [] : [JobContractsModule.forRoot(settings.options)]),
      ...(settings.imports ?? []),
    ],
    controllers: settings.controllers,
    providers: [
      { provide: 'modules', inject: [ModulesContainer], useFactory: (all) => void (modules = all) },
      ...(settings.providers ?? []),
    ],
  };

  try {
    const booted = await boot(root, settings);
    const app = new TestApp({ ...booted, backend, database, redisUrl, logs });
    onCleanup(() => app.close());
    await stopUnaskedPurge(app, settings);
    return app;
  } catch (error) {
    await closeAfterFailedBoot(modules);
    if (dataSource.isInitialized) await dataSource.destroy();
    throw error;
  }
}

/** It would start a minute after boot, and a test on a slow machine would see its lock. */
async function stopUnaskedPurge(app: TestApp, { options }: AppOptions): Promise<void> {
  if (!process.env.JEST_WORKER_ID || options === false || options?.retention) return;
  await app.get(RetentionService)['task'].stop();
}

async function connect(database: TestDatabase, settings: AppOptions): Promise<DataSource> {
  const dataSource = await new DataSource({
    type: 'postgres',
    url: database.url,
    applicationName: 'app',
    entities: settings.entities,
    poolSize: settings.poolSize,
    installExtensions: false,
    ...settings.typeorm,
  }).initialize();
  if (settings.typeorm?.synchronize !== undefined) return dataSource;

  // Applications that boot together would race to create the same tables.
  const turn = await database.connect();
  try {
    await turn.query(`SELECT pg_advisory_lock(hashtext('synchronize'))`);
    await dataSource.synchronize();
    return dataSource;
  } catch (error) {
    await dataSource.destroy();
    throw error;
  } finally {
    await turn.end();
  }
}

async function boot(root: DynamicModule, { http, configure }: AppOptions) {
  const options = { logger: capturingLogger, abortOnError: false, forceCloseConnections: true };
  if (!http) return { nest: await NestFactory.createApplicationContext(root, options) };

  const adapter =
    http === 'express'
      ? new (await import('@nestjs/platform-express')).ExpressAdapter()
      : new (await import('@nestjs/platform-fastify')).FastifyAdapter({
          forceCloseConnections: true,
        });
  const nest = await NestFactory.create(root, adapter, options);
  await configure?.(nest);
  await nest.listen(0, '127.0.0.1');
  return { nest, url: await nest.getUrl() };
}
