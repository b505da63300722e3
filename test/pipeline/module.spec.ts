import { Injectable } from '@nestjs/common';
import { getDataSourceToken, TypeOrmModule } from '@nestjs/typeorm';
import type { DataSource } from 'typeorm';
import {
  Acidic,
  Contract,
  DurationContract,
  JobContractsModule,
  ReadOnlyContract,
  TransactionService,
} from '../../src/index.js';
import { type AppOptions, createDatabase, startApp, type TestDatabase } from '../support/index.js';
import { processorOf } from './scripted.js';

let database: TestDatabase;
beforeAll(async () => {
  database = await createDatabase();
});

const schemasOf = async ({ sql }: TestDatabase) =>
  (await sql(`SELECT schemaname FROM pg_tables WHERE tablename = 'runs'`)).map(
    (row) => row.schemaname,
  );

it('takes a named data source and a schema from forRootAsync', async () => {
  const other = await createDatabase();
  const config = {
    module: class Config {},
    providers: [{ provide: 'schema', useValue: 'my-jobs' }],
    exports: ['schema'],
  };
  const app = await startApp({
    options: false,
    imports: [
      JobContractsModule.forRootAsync({
        imports: [config],
        inject: ['schema'],
        useFactory: async (schema: string) => ({ dataSource: 'other', schema }),
      }),
      TypeOrmModule.forRoot({ name: 'other', type: 'postgres', url: other.url }),
    ],
  });
  const named = app.get<DataSource>(getDataSourceToken('other') as string);
  const isolationOf = async (source: DataSource) =>
    (await source.query('SHOW transaction_isolation'))[0].transaction_isolation;

  const levels = await app
    .get(TransactionService)
    .run(() => Promise.all([named, app.dataSource].map(isolationOf)), {
      isolation: 'SERIALIZABLE',
    });

  expect(levels).toEqual(['serializable', 'read committed']);
  expect([await schemasOf(other), await schemasOf(app.database)]).toEqual([['my-jobs'], []]);
});

it('checks the options of a class too', async () => {
  class Options {
    createJobContractsOptions = () => ({ migrations: 'never' as never });
  }
  const imports = [JobContractsModule.forRootAsync({ useClass: Options })];

  await expect(startApp({ database, options: false, imports })).rejects.toThrow(
    'The option migrations must be one of "run", "verify", but got "never".',
  );
});

it.each<[object, string | RegExp]>([
  [{ shema: 'a' }, /no option "shema"\. It takes: dataSource, schema/],
  [{ schema: 'a"b' }, /The option schema must be .*, but got "a"b"/],
  [{ dataSource: 'nope' }, 'no TypeORM data source named "nope"'],
  [{ onError: 'log' }, 'The option onError must be a function, but got "log".'],
  [{ contracts: [{}] }, 'a JobContract or a class that extends it'],
  [{ shutdownTimeout: 'soon' }, /shutdownTimeout must be milliseconds .*, but got "soon"/],
])('refuses to boot with the options %j', async (options, message) => {
  await expect(startApp({ database, options })).rejects.toThrow(message);
});

@Injectable()
@Contract(new ReadOnlyContract())
class NoProcessor {}

it.each<[string, AppOptions]>([
  ['imported twice', { imports: [JobContractsModule.forRoot()] }],
  ['NoProcessor uses decorators', { providers: [NoProcessor] }],
  [
    'both read-only and @Acidic on the queue "jobs"',
    { providers: [processorOf('jobs', [Acidic(), Contract(new ReadOnlyContract())])] },
  ],
  [
    'Nest cannot build DurationContract for TestProcessor. Pass an instance',
    { providers: [processorOf('jobs', [Contract(DurationContract)])] },
  ],
])('refuses to boot and says: %s', async (message, settings) => {
  await expect(startApp({ database, queues: ['jobs'], ...settings })).rejects.toThrow(message);
});
