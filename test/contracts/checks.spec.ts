import { DelayedError } from 'bullmq';
import { DataSource } from 'typeorm';
import { Injectable } from '@nestjs/common';
import {
  Acidic,
  Contract,
  ContractBreachError,
  JobContract,
  type JobExecution,
} from '../../src/index.js';
import { aborted, run, startScripted } from '../pipeline/scripted.js';
import { Account, describeEachBackend, type TestApp } from '../support/index.js';
import { checkAndReset, fail, ignore, toolsOf } from '../transactions/support.js';
import { contract, names, satisfied } from './support.js';

@Injectable()
class NoOverdraft extends JobContract {
  constructor(private readonly dataSource: DataSource) {
    super({ halt: true, expected: 0 });
  }

  async check() {
    const actual = (await this.dataSource.getRepository(Account).minimum('balance')) ?? 0;
    return { satisfied: actual >= 0, actual };
  }
}

describeEachBackend('checking contracts', (backend) => {
  let app: TestApp;
  const seen: JobExecution[] = [];
  const only = (name: string) => ({ jobNames: [name] });
  const halting = (name: string) => ({ jobNames: [name], halt: true });

  beforeAll(async () => {
    const sql = (text: string) => async () => (await app.dataSource.query(text), satisfied());
    app = await startScripted(
      {
        order: [
          Contract(contract('after 1'), contract('before 1', { trigger: 'before' })),
          Contract(contract('stop before', { ...halting('early'), trigger: 'before' })),
          Contract(contract('stop after', halting('late')), contract('after 2')),
          Contract(contract('before 2', { trigger: 'before' })),
          Contract(contract('elsewhere', { queues: ['other'] })),
        ],
        custom: [
          Contract(
            contract('Watch', only('watch'), (execution) => (seen.push(execution), satisfied())),
            contract('Throws', only('throws'), () => fail('broken')),
            contract('ThrowsAndHalts', halting('throws and halts'), () => fail('broken')),
            contract('Vague', only('vague'), () => true as never),
            contract('Retryable', { ...halting('retryable'), retryable: true }),
            contract('Early', only('early'), satisfied, () => fail('broken')),
            contract('Late', only('late'), satisfied, (_, next) => next().then(() => fail())),
            contract('Lazy', only('lazy'), satisfied, async () => 'forged'),
            contract('Twice', only('twice'), satisfied, (_, next) => next().then(next)),
            contract('Swallows', only('swallows'), satisfied, (_, next) => next().catch(ignore)),
            contract('Impatient', halting('impatient'), satisfied, (_, next) =>
              Promise.race([next(), Promise.reject(new Error('no patience'))]),
            ),
          ),
        ],
        acidic: [
          Acidic(),
          Contract(contract('BadSql', only('bad'), sql('SELECT 1 / 0')), NoOverdraft),
        ],
      },
      { backend, poolSize: 1 },
    );
  });
  afterEach(() => checkAndReset(app));

  it('goes by trigger and the order written, and changes nothing unless one halts', async () => {
    const job = await run(app, 'order', () => 42);

    expect(job).toMatchObject({ state: 'completed', returnvalue: 42, failures: [] });
    expect(names(job.breaches)).toEqual(['before 1', 'before 2', 'after 1', 'after 2']);
  });

  it('stops the job and the remaining contracts at a halting breach, with no retry', async () => {
    const early = await run(app, 'order', {}, { name: 'early', attempts: 3 });
    const late = await run(app, 'order', {}, { name: 'late', attempts: 3 });

    expect(early).toMatchObject({ state: 'failed', attemptsMade: 1, runs: [] });
    expect(names(early.breaches)).toEqual(['before 1', 'stop before']);
    expect(late).toMatchObject({ state: 'failed', attemptsMade: 1, runs: ['order'] });
    expect(names(late.breaches).slice(2)).toEqual(['after 1', 'stop after']);
    expect(late.failures[0]?.error).toBeInstanceOf(ContractBreachError);
    expect(late.failedReason).toBe(
      `Job "late" (${late.job.id}) on the queue "order" breached stop after: expected "yes", got "no".`,
    );
  });

  it('retries by the normal rules if the contract is retryable', async () => {
    const job = await run(app, 'custom', {}, { name: 'retryable', attempts: 2 });

    expect(job).toMatchObject({ state: 'failed', attemptsMade: 2 });
  });

  it("checks after a throw too, and reports the job's own error", async () => {
    const job = await run(app, 'order', () => fail('mine'), { name: 'late', attempts: 2 });

    expect(job).toMatchObject({ failedReason: 'mine', attemptsMade: 2 });
    expect(names(job.breaches)).toContain('stop after');
  });

  it('shows a contract the job, its signal, its times and its result or error', async () => {
    let given: AbortSignal | undefined;
    const { job } = await run(app, 'custom', (_, signal) => ((given = signal), 7), {
      name: 'watch',
    });
    await run(app, 'custom', () => fail('mine'), { name: 'watch' });
    const [good, bad] = seen;

    expect([good?.job.id, good?.result, good?.error]).toEqual([job.id, 7, undefined]);
    expect(good?.signal).toBe(given);
    expect(Number(good?.finishedAt)).toBeGreaterThanOrEqual(Number(good?.startedAt));
    expect([bad?.result, bad?.error?.message]).toEqual([undefined, 'mine']);
  });

  it.each([
    ['throws', 'Throws: the contract threw Error: broken'],
    ['vague', 'Vague: the contract threw TypeError: The result of check must be'],
    ['early', 'Early: the contract threw Error: broken'],
    ['late', 'Late: the contract threw Error: on purpose'],
    ['lazy', 'without calling next'],
  ])('reports a broken contract (%s) as breached, and lets the job be', async (name, message) => {
    const job = await run(app, 'custom', () => 42, { name });

    expect(job).toMatchObject({ state: 'completed', returnvalue: 42, runs: ['custom'] });
    expect(job.breaches.map((breach) => breach.message)).toEqual([
      expect.stringContaining(message),
    ]);
    expect(app.logs).toContainEqual(
      expect.objectContaining({ level: 'error', message: expect.stringContaining(message) }),
    );
  });

  it('fails the attempt, not the job, when a halting contract throws', async () => {
    const job = await run(app, 'custom', {}, { name: 'throws and halts', attempts: 2 });

    expect(job).toMatchObject({ state: 'failed', attemptsMade: 2 });
    expect(job.failedReason).toContain('ThrowsAndHalts: the contract threw');
  });

  it('lets around neither run the job twice nor swallow its errors', async () => {
    const twice = await run(app, 'custom', {}, { name: 'twice' });
    const failing = await run(app, 'custom', () => fail('mine'), { name: 'swallows' });
    const delayed = await run(
      app,
      'custom',
      async (job, _, token) => {
        if (job.attemptsStarted > 1) return 'second';
        await job.moveToDelayed(Date.now(), token);
        throw new DelayedError();
      },
      { name: 'swallows' },
    );

    expect([twice.runs, failing.failedReason, delayed.returnvalue]).toEqual([
      ['custom'],
      'mine',
      'second',
    ]);
  });

  it('interrupts the job when a halting around gives up on it', async () => {
    let reason: Promise<unknown> | undefined;
    const job = await run(app, 'custom', (_, signal) => (reason = aborted(signal)), {
      name: 'impatient',
    });

    expect(job.failedReason).toContain('Impatient');
    expect(await reason).toMatchObject({ message: 'no patience' });
  });

  it("rolls back an @Acidic job's final transaction when an invariant is broken", async () => {
    const { db, write } = toolsOf(app);
    const open = (balance: number) => () => db.manager.insert(Account, { id: 'a', balance });

    const refused = await run(app, 'acidic', {
      process: () => open(-5)().then(ignore),
      onBreach: () => write('heard'),
    });
    expect(refused.breaches).toMatchObject([{ contract: 'NoOverdraft', actual: -5, halt: true }]);
    expect(await app.sql('SELECT FROM accounts')).toEqual([]);
    expect(await app.notes()).toEqual(['heard']);

    const allowed = await run(app, 'acidic', () => open(5)().then(ignore));
    expect(allowed.state).toBe('completed');
    expect(await app.sql('SELECT balance FROM accounts')).toEqual([{ balance: 5 }]);
  });

  it("keeps a check's failed statement and the job's apart", async () => {
    const { db, write } = toolsOf(app);

    const badCheck = await run(app, 'acidic', () => write('kept').then(ignore), { name: 'bad' });
    const badJob = await run(app, 'acidic', () => db.query('SELECT nothing').catch(ignore));

    expect([badCheck.state, names(badCheck.breaches)]).toEqual(['completed', ['BadSql']]);
    expect([badJob.state, badJob.breaches]).toEqual(['failed', []]);
    expect(await app.notes()).toEqual(['kept']);
  });
});
