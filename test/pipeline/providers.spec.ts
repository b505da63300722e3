import { BullModule, BullRegistrar, JOB_REF, Processor } from '@nestjs/bullmq';
import { Inject, Injectable, type Provider, Scope } from '@nestjs/common';
import { type Job, Queue } from 'bullmq';
import {
  Contract,
  type ContractBreach,
  JobContractsModule,
  OnContractBreach,
  ReadOnlyContract,
  TransactionService,
} from '../../src/index.js';
import { contract, names } from '../contracts/support.js';
import {
  createDatabase,
  describeEachBackend,
  gate,
  queueOptions,
  startApp,
} from '../support/index.js';
import { fail, ignore, toolsOf } from '../transactions/support.js';
import { add, processorOf, recording, run, Scripted } from './scripted.js';

const stop = () => Contract(contract('Stop', { halt: true, trigger: 'before' }));

/** Like many tracing decorators, it replaces the method and drops its metadata. */
const Replacing: MethodDecorator = (_target, _key, descriptor: PropertyDescriptor) => {
  const original = descriptor.value;
  descriptor.value = function (...args: unknown[]) {
    return original.apply(this, args);
  };
};

class Base extends Scripted {
  @Replacing
  @stop()
  @Replacing
  override async process() {}
}

@Processor('overriding')
class Overriding extends Base {
  override async process() {}
}

@Processor('property')
class WithProperty extends Base {
  override process = async () => {};
}

@Injectable({ scope: Scope.REQUEST })
class PerJob {}

@Processor('bubbled')
class Bubbled extends Base {
  constructor(readonly dependency: PerJob) {
    super();
  }
}

@Processor({ name: 'scoped', scope: Scope.REQUEST }, { concurrency: 5 })
@Contract(contract('Soft'))
class Scoped extends Scripted {
  static heard: unknown[][] = [];

  constructor(@Inject(JOB_REF) private readonly job: Job) {
    super();
  }

  @OnContractBreach()
  hear(breach: ContractBreach) {
    Scoped.heard.push([this.job.id, breach.job.id]);
  }
}

const Factory = processorOf('factory', [stop()]);
const Value = processorOf('value', [stop()]);
const kinds = (): Record<string, Provider> => ({
  singleton: processorOf('singleton', [stop()]),
  class: { provide: 'class', useClass: processorOf('class', [stop()]) },
  factory: { provide: 'factory', useFactory: async () => new Factory() },
  value: { provide: 'value', useValue: new Value() },
  overriding: Overriding,
  property: WithProperty,
  bubbled: Bubbled,
});

describeEachBackend('a processor', (backend) => {
  it.each(['first', 'last'])(
    'of any kind is enforced from its first job, with the module imported %s',
    async (position) => {
      const database = await createDatabase();
      const queues = Object.keys(kinds());
      const waiting = [];
      for (const name of queues) {
        const queue = new Queue(name, queueOptions(backend, database));
        waiting.push(await queue.add('early', {}).finally(() => queue.close()));
      }
      const feature = {
        module: class Feature {},
        global: true,
        imports: [BullModule.registerQueue(...queues.map((name) => ({ name })))],
        providers: [...Object.values(kinds()), PerJob],
      };
      const imports = [JobContractsModule.forRoot(), feature];

      const app = await startApp({
        backend,
        database,
        options: false,
        imports: position === 'first' ? imports : imports.reverse(),
      });

      for (const job of waiting) {
        expect((await app.settled(job)).failedReason).toContain(`"${job.queueName}" breached Stop`);
      }
    },
  );

  it('that is request-scoped and registered by hand hears of its own breach', async () => {
    Scoped.heard = [];
    const app = await startApp({
      backend,
      queues: ['scoped'],
      providers: [Scoped],
      options: recording,
      bullExtraOptions: { manualRegistration: true },
    });
    const together = gate();
    const jobs = await Promise.all([1, 2, 3].map(() => add(app, 'scoped', together.wait)));

    app.get(BullRegistrar).register();
    await together.reached(3);
    together.open();
    await Promise.all(jobs.map(({ settled }) => settled()));

    expect(Scoped.heard.sort()).toEqual(['1', '2', '3'].map((id) => [id, id]));
  });

  it('class serves two applications, and neither sees the other', async () => {
    const providers = [processorOf('jobs')];
    const contracts = [new ReadOnlyContract()];
    const [strict, lax] = [
      await startApp({
        backend,
        queues: ['jobs'],
        providers,
        options: { ...recording, contracts },
      }),
      await startApp({ backend, queues: ['jobs'], providers, options: recording }),
    ];

    const own = await run(strict, 'jobs', () => toolsOf(strict).write('refused'));
    const across = await run(strict, 'jobs', () => toolsOf(lax).write('across'));
    const other = await run(lax, 'jobs', () => toolsOf(lax).write('lax'));
    await strict
      .get(TransactionService)
      .run(() =>
        toolsOf(lax)
          .write('not joined')
          .then(() => fail()),
      )
      .catch(ignore);

    expect([own, across, other].map((job) => names(job.breaches))).toEqual([
      ['ReadOnlyContract'],
      [],
      [],
    ]);
    expect([await strict.notes(), await lax.notes()]).toEqual([
      [],
      ['across', 'lax', 'not joined'],
    ]);
  });
});

it.each(['singleton', 'factory', 'value', 'bubbled'])(
  'refuses to boot a %s processor without the module, and says what to import',
  async (kind) => {
    const providers = [kinds()[kind] as Provider, PerJob];

    await expect(startApp({ options: false, queues: [kind], providers })).rejects.toThrow(
      'Add JobContractsModule.forRoot() to the imports',
    );
  },
);

it('lets a unit test call process with a job that has only data', async () => {
  const Plain = processorOf('plain');
  const app = await startApp({ queues: ['plain'], providers: [Plain] });

  await expect(app.get(Plain).process({ data: {} } as Job)).resolves.toBeUndefined();
});

it('refuses a decorator where it would do nothing', () => {
  const onMethod = (decorator: MethodDecorator, target: object, method: string) => () =>
    decorator(target, method, {});

  expect(onMethod(stop(), Base.prototype, 'helper')).toThrow('on its process method');
  expect(onMethod(OnContractBreach(), Base.prototype, 'process')).toThrow('a method of its own');
  expect(onMethod(OnContractBreach(), Base, 'hear')).toThrow('Use an instance method');
});
