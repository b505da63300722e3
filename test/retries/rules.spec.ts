import { UnrecoverableError } from 'bullmq';
import { Acidic, Contract, DiscardOn, RetryOn, WorkflowService } from '../../src/index.js';
import { contract } from '../contracts/support.js';
import { add, run, startScripted } from '../pipeline/scripted.js';
import { describeEachBackend, eventually, type TestApp } from '../support/index.js';
import { checkAndReset, logged, toolsOf } from '../transactions/support.js';

class Flaky extends Error {}
class VeryFlaky extends Flaky {}
class Busy extends Error {}
class Locked extends Error {}
class Gone extends Error {}
class Slow extends Error {}
class Odd extends Error {}

const throwing = (type: new (message: string) => Error) => () => Promise.reject(new type('no'));
const outcomes = (job: { failures: { outcome: string }[] }) =>
  job.failures.map(({ outcome }) => outcome);

describeEachBackend('retry rules', (backend) => {
  let app: TestApp;
  const waits: unknown[] = [];
  beforeAll(async () => {
    const wait = (attempt: number, error: Error) => (waits.push([attempt, error.message]), '1ms');
    app = await startScripted(
      {
        rules: [
          RetryOn(VeryFlaky, { attempts: 2, wait: 0 }),
          RetryOn(Flaky, { wait: 0 }),
          RetryOn([Busy, Locked], { attempts: 3, wait }),
          RetryOn(Slow, { wait: 'polynomial' }),
          RetryOn(RangeError),
          RetryOn(Odd, { wait: () => 'whenever' }),
          DiscardOn(Gone),
        ],
        everything: [
          RetryOn(Error, { attempts: 2, wait: 0 }),
          Contract(contract('Stop', { halt: true, jobNames: ['halted'] })),
        ],
        first: [
          Acidic(),
          RetryOn(Flaky, { attempts: 3, wait: 0, queue: 'second' }),
          DiscardOn(Gone),
        ],
        second: [Acidic(), RetryOn(Flaky, { attempts: 3, wait: 0, queue: 'second' })],
      },
      { backend },
    );
  });
  afterEach(() => checkAndReset(app));

  it.each([undefined, 20])(
    'try five times when the producer set attempts: %s',
    async (attempts) => {
      const job = await run(app, 'rules', throwing(Flaky), { attempts, backoff: 3_600_000 });

      expect(job).toMatchObject({ state: 'failed', attemptsMade: 5, failedReason: 'no' });
      expect(outcomes(job)).toEqual(['retrying', 'retrying', 'retrying', 'retrying', 'failed']);
      expect(await app.sql('SELECT FROM job_contracts.retry_counts')).toEqual([]);
    },
  );

  it('prefer the most specific class, and leave other errors to BullMQ', async () => {
    expect((await run(app, 'rules', throwing(VeryFlaky))).attemptsMade).toBe(2);
    expect((await run(app, 'rules', throwing(TypeError))).attemptsMade).toBe(1);
    expect((await run(app, 'rules', throwing(TypeError), { attempts: 3 })).attemptsMade).toBe(3);
  });

  it('keep one count per rule, and give it to a wait function', async () => {
    const errors = [new Busy('a'), new Flaky('b'), new Locked('c'), new Flaky('d'), new Busy('e')];

    const job = await run(app, 'rules', (job) => Promise.reject(errors[job.attemptsMade]));

    expect(job).toMatchObject({ failedReason: 'e', attemptsMade: 5 });
    expect(waits).toEqual([
      [1, 'a'],
      [2, 'c'],
    ]);
  });

  it.each([
    ['three seconds by default', RangeError, 3000, 3000],
    ['polynomially, with jitter', Slow, 4000, 4150],
    ['three seconds if the wait function is broken', Odd, 3000, 3000],
  ])('wait %s', async (_, type, least, most) => {
    const { failures } = await add(app, 'rules', (job) => job.attemptsMade || throwing(type)());

    await eventually(() => Boolean(failures[0]?.job.delay));
    expect(failures[0]?.job.delay).toBeGreaterThanOrEqual(least);
    expect(failures[0]?.job.delay).toBeLessThanOrEqual(most);
    expect(logged(app, 'error')).toHaveLength(type === Odd ? 1 : 0);
  });

  it('cover anything thrown, but neither a halting breach nor an UnrecoverableError', async () => {
    const text = await run(app, 'everything', () => Promise.reject('text'));
    const halted = await run(app, 'everything', {}, { name: 'halted' });
    const final = await run(app, 'everything', throwing(UnrecoverableError));

    expect([text, halted, final].map((job) => job.attemptsMade)).toEqual([2, 1, 1]);
  });

  it('discard a job, roll back its writes and tell onError', async () => {
    const job = await run(app, 'first', () => toolsOf(app).write('a').then(throwing(Gone)), {
      attempts: 3,
    });

    expect(job).toMatchObject({ state: 'completed', runs: ['first'] });
    expect(job.failures).toMatchObject([{ outcome: 'discarded', error: expect.any(Gone) }]);
    expect(await app.notes()).toEqual([]);
  });

  it('move an @Acidic run to another queue with its finished steps and its count', async () => {
    const workflow = app.get(WorkflowService);
    const job = await add(app, 'first', async () => {
      await workflow.step('write', async () => void (await toolsOf(app).write('once')));
      await workflow.step('call', throwing(Flaky));
    });

    await eventually(() => expect(outcomes(job)).toEqual(['retrying', 'retrying', 'failed']));
    expect(job.runs).toEqual(['first', 'second', 'second']);
    expect(await app.notes()).toEqual(['once']);
  });

  it('keep their counts through a restart', async () => {
    const rule = () => ({
      jobs: [RetryOn(Flaky, { attempts: 3, wait: (n) => (n === 2 ? '1h' : 0) })],
    });
    const before = await startScripted(rule(), { backend });
    const { job, failures, runs } = await add(before, 'jobs', throwing(Flaky));
    await eventually(() => failures.length === 2);
    await before.close();

    const after = await startScripted(rule(), { backend, database: before.database });
    await after.queue('jobs').promoteJobs();

    expect((await after.settled(job)).state).toBe('failed');
    expect(runs).toHaveLength(3);
  });
});

it.each<[string, ClassDecorator[]]>([
  ['names the queue "nowhere"', [RetryOn(Flaky, { queue: 'nowhere' })]],
  ['two rules for Flaky', [RetryOn(Flaky), DiscardOn([Gone, Flaky])]],
])('refuses to boot when a processor %s', async (message, decorators) => {
  await expect(startScripted({ jobs: decorators })).rejects.toThrow(message);
});

it.each<[string, () => unknown]>([
  ['is an import circular?', () => RetryOn(undefined as never)],
  ['one error class or more', () => DiscardOn([])],
  ['attempts of @RetryOn', () => RetryOn(Flaky, { attempts: 0 })],
  [`unless it is 'polynomial'`, () => RetryOn(Flaky, { wait: 'exponential' })],
  ['no option "delay"', () => RetryOn(Flaky, { delay: 1 } as never)],
])('refuses a wrong rule where it is written: %s', (message, make) => {
  expect(make).toThrow(message);
});
