import { AsyncLocalStorage } from 'node:async_hooks';
import { Processor } from '@nestjs/bullmq';
import {
  type CallHandler,
  Controller,
  type ExecutionContext,
  Get,
  Injectable,
  type NestInterceptor,
  UseInterceptors,
} from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_INTERCEPTOR } from '@nestjs/core';
import type { Job } from 'bullmq';
import { finalize, from, map, of, takeUntil } from 'rxjs';
import {
  Acidic,
  Contract,
  Exclusive,
  JobContractsEvents,
  OnContractBreach,
  RetryOn,
  TransactionService,
} from '../../src/index.js';
import { contract } from '../contracts/support.js';
import { describeEachBackend, gate, type TestApp } from '../support/index.js';
import { checkAndReset, fail, toolsOf } from '../transactions/support.js';
import { add, forever, run, Scripted, startScripted } from './scripted.js';

let order: string[] = [];
const note = (event: string) => void order.push(event);
const noting =
  (name: string, satisfied = true) =>
  () => (note(name), { satisfied });
const tenant = new AsyncLocalStorage<string>();
let context: ExecutionContext;
let patience = gate();

@Injectable()
class Outer implements NestInterceptor {
  constructor(private readonly transactions: TransactionService) {}

  intercept(given: ExecutionContext, next: CallHandler) {
    context = given;
    this.transactions.afterCommit(() => note('class interceptor'));
    return next.handle().pipe(finalize(() => note('class interceptor ends')));
  }
}

@Processor('everything')
@Contract(
  contract('After', {}, noting('after-contract', false), async (_, next) => {
    note('around');
    return next().finally(() => note('around ends'));
  }),
)
@Exclusive({ key: () => (note('exclusive'), 'key') })
@UseInterceptors(Outer)
@RetryOn(Error, { wait: () => (note('retry rule'), 0) })
class Everything extends Scripted {
  @Acidic
  @UseInterceptors({ intercept: (_, next) => (note('method interceptor'), next.handle()) })
  @Contract(contract('Before', { trigger: 'before' }, noting('before-contract')))
  override process(job: Job) {
    note('process');
    return super.process(job);
  }

  @OnContractBreach()
  hear() {
    note('breach handler');
  }
}

@Controller()
class Hello {
  @Get()
  hello() {}
}

const using = (intercept: NestInterceptor['intercept']) => UseInterceptors({ intercept });

describeEachBackend('the pipeline', (backend) => {
  let app: TestApp;
  beforeAll(async () => {
    const intercept: NestInterceptor['intercept'] = (_, next) => (note('HTTP'), next.handle());
    app = await startScripted(
      {
        mapped: [
          using((_, next) =>
            tenant.run('acme', () => next.handle().pipe(map((result) => ({ result })))),
          ),
        ],
        cached: [using(async () => of('cached'))],
        impatient: [
          using((_, next) => next.handle().pipe(takeUntil(from(patience.wait())))),
          Acidic(),
        ],
      },
      {
        backend,
        http: 'express',
        queues: ['everything'],
        controllers: [Hello],
        providers: [
          Everything,
          { provide: APP_GUARD, useValue: { canActivate: () => (note('HTTP'), true) } },
          { provide: APP_INTERCEPTOR, useValue: { intercept } },
          { provide: APP_FILTER, useValue: { catch: () => note('HTTP') } },
        ],
      },
    );
    app.get(JobContractsEvents).on('run', ({ state }) => note(`run ${state}`));
  });
  beforeEach(() => void (order = []));
  afterEach(() => checkAndReset(app));

  it('runs its stages in order, and no application-wide HTTP enhancer', async () => {
    await run(app, 'everything', (job) => {
      app.get(TransactionService).afterCommit(() => note('final commit'));
      if (job.attemptsMade === 0) fail();
    });

    const inwards = [
      ...['class interceptor', 'method interceptor', 'before-contract', 'exclusive'],
      ...['run running', 'around', 'process', 'around ends', 'after-contract'],
    ];
    expect(order).toEqual([
      ...[...inwards, 'breach handler', 'retry rule', 'class interceptor ends', 'run retrying'],
      ...[...inwards, 'final commit', 'run completed', 'breach handler', 'class interceptor ends'],
    ]);
    order = [];
    await fetch(app.url);
    expect(order).toEqual(['HTTP', 'HTTP']);
  });

  it("gives an interceptor a 'bullmq' context whose first argument is the job", async () => {
    const { job } = await run(app, 'everything');

    expect(context.getType()).toBe('bullmq');
    expect(context.getArgByIndex<Job>(0).id).toBe(job.id);
    expect(context.getClass()).toBe(Everything);
    expect(context.getHandler()).toBe(Everything.prototype.process);
  });

  it('lets an interceptor set an async context, change the result or skip the job', async () => {
    const mapped = await run(app, 'mapped', () => tenant.getStore());
    const cached = await run(app, 'cached');

    expect(mapped.returnvalue).toEqual({ result: 'acme' });
    expect(cached).toMatchObject({ returnvalue: 'cached', runs: [] });
  });

  it('interrupts a job that its interceptor has stopped waiting for', async () => {
    patience = gate();
    const written = gate();
    const job = await add(app, 'impatient', () =>
      toolsOf(app).write('a').then(written.wait).then(forever),
    );
    await written.reached();
    patience.open();

    await job.settled();
    expect(await app.notes()).toEqual([]);
    expect(order).toEqual(['run running', 'run failed']);
  });
});
