import { NotFoundException } from '@nestjs/common';
import { QueryFailedError } from 'typeorm';
import { TransactionEndedError, WorkflowUsageError } from '../../src/index.js';
import { Account, describeEachBackend, eventually, gate } from '../support/index.js';
import { failFirstAttempt, type Flows, startFlows } from './flows.js';

describeEachBackend('steps', (backend) => {
  let f: Flows;
  beforeAll(async () => void (f = await startFlows({ backend })));
  beforeEach(() => f.clear());

  it('commits a handler with no steps as one transaction', async () => {
    const job = await f.run(
      async (job) => {
        await f.note('a');
        await f.note('b');
        failFirstAttempt(job);
        return 'done';
      },
      { attempts: 2 },
    );

    expect(job.returnvalue).toBe('done');
    expect(await f.app.notes()).toEqual(['a', 'b']);
  });

  it('replays finished steps on a retry, and rolls back the one that failed', async () => {
    const calls: string[] = [];
    const job = await f.run(
      async (job) => {
        const a = await f.workflow.step(
          'a',
          ({ attempt }) => (calls.push(`a${attempt}`), f.note('a')),
        );
        await f.workflow.step('b', async ({ manager, attempt }) => {
          calls.push(`b${attempt}`);
          await manager.query(`INSERT INTO notes (text) VALUES ('b')`);
          failFirstAttempt(job);
        });
        await f.note(`after ${a.text}`);
      },
      { attempts: 2 },
    );

    expect(calls).toEqual(['a1', 'b1', 'b2']);
    expect(await f.app.notes()).toEqual(['a', 'b', 'after a']);
    expect(await f.logOf(job)).toEqual(['step a', 'step b', 'end']);
  });

  it('records the job, state, attempts, errors and step times of a run', async () => {
    const job = await f.run(
      async () => {
        await f.workflow.step('slow', () => f.notes.query('SELECT pg_sleep(0.02)'));
        await f.workflow.step('broken', () => Promise.reject(new RangeError('no\0good')));
      },
      { attempts: 12 },
    );

    const run = await f.runOf(job);
    expect(run).toMatchObject({
      queue: 'flows',
      job_id: job.id,
      state: 'failed',
      attempts: 12,
      current_step: 'broken',
    });
    expect(run.errors.map((text: string) => JSON.parse(text).attempt)).toEqual([
      3, 4, 5, 6, 7, 8, 9, 10, 11, 12,
    ]);
    expect(JSON.parse(run.errors.at(-1))).toMatchObject({ name: 'RangeError', step: 'broken' });
    const [step] = await f.app.sql('SELECT * FROM job_contracts.steps WHERE run_id = $1', [run.id]);
    expect(step!.duration_ms).toBeGreaterThanOrEqual(19);
  });

  it('holds no transaction in a step without one, and gives it the same key on every try', async () => {
    const calling = gate();
    const keys: string[] = [];
    const handler = async (job: Parameters<typeof failFirstAttempt>[0]) => {
      await f.notes.count();
      await f.workflow.step(
        'charge',
        async ({ idempotencyKey }) => {
          keys.push(idempotencyKey);
          await f.note('on its own');
          await calling.wait();
          failFirstAttempt(job);
        },
        { transaction: false },
      );
      await f.workflow.step('other', ({ idempotencyKey }) => keys.push(idempotencyKey));
    };
    const job = await f.add(handler, { attempts: 2 });
    await calling.reached();
    expect(await f.held()).toMatchObject({ transactions: 0 });
    calling.open();
    await f.app.settled(job);
    await f.run(handler);

    expect(keys[0]).toBe(keys[1]);
    expect(new Set(keys).size).toBe(3);
    expect(await f.app.notes()).toHaveLength(3);
  });

  it.each([
    ['a repository', () => f.note('outside')],
    [
      'a statement that looks like a read',
      () =>
        f.notes.query(
          `WITH n AS (INSERT INTO notes (text) VALUES ('x') RETURNING 1) SELECT * FROM n`,
        ),
    ],
  ])('refuses a write through %s that is followed by a step', async (_, write) => {
    const job = await f.run(
      async () => {
        await write();
        await f.workflow.step('charge', () => f.note('step')).catch(() => 'swallowed');
        await f.note('went on');
      },
      { attempts: 3 },
    );

    expect(job).toMatchObject({ state: 'failed', attemptsMade: 1 });
    expect(job.failedReason).toMatch(/^FlowProcessor wrote to the database before step "charge"/);
    expect(await f.app.notes()).toEqual([]);
  });

  it('finishes the run on an early return', async () => {
    const job = await f.run(async () => {
      if (await f.workflow.step('check', () => true)) return 'early';
      return f.workflow.step('never', () => f.note('never'));
    });

    expect(job.returnvalue).toBe('early');
    expect(await f.runOf(job)).toMatchObject({ state: 'completed' });
  });

  it('throws a caught error again on a replay, so that the retry takes the same path', async () => {
    const caught: any[] = [];
    let calls = 0;
    const job = await f.run(
      async (job) => {
        await f.workflow.step('account', ({ manager }) => manager.insert(Account, { id: 'a' }));
        const again = f.workflow.step(
          'again',
          ({ manager }) => (calls++, manager.insert(Account, { id: 'a' })),
        );
        await again.catch((error) => caught.push(error));
        const find = f.workflow.step('find', () => Promise.reject(new NotFoundException('gone')));
        await find.catch((error) => caught.push(error));
        await f.workflow.step('fallback', () => f.note('fallback'));
        failFirstAttempt(job);
      },
      { attempts: 2 },
    );

    expect([job.state, calls]).toEqual(['completed', 1]);
    expect(caught[2]).toBeInstanceOf(QueryFailedError);
    expect(caught[2]).toMatchObject({
      message: caught[0].message,
      code: '23505',
      driverError: { table: 'accounts' },
    });
    expect(caught[3].getStatus()).toBe(404);
    expect(await f.logOf(job)).toEqual([
      'step account',
      'failure again',
      'failure find',
      'step fallback',
      'end',
    ]);
  });

  it('tries a step again whose error the handler only passed on', async () => {
    const job = await f.run(
      (job) =>
        f.workflow
          .step('a', () => failFirstAttempt(job))
          .catch((error) => Promise.reject(new Error('wrapped', { cause: error }))),
      { attempts: 2 },
    );

    expect(await f.logOf(job)).toEqual(['step a', 'end']);
  });

  it('fails a step that swallows a unique violation, and runs none of its after-commit work', async () => {
    const heard: string[] = [];
    const job = await f.run(() =>
      f.workflow.step('swallow', async ({ manager }) => {
        f.transactions.afterCommit(() => heard.push('commit'));
        f.transactions.afterRollback(() => heard.push('rollback'));
        await f.note('lost');
        await manager.insert(Account, [{ id: 'a' }, { id: 'a' }]).catch(() => {});
      }),
    );

    expect(job.failedReason).toMatch(
      /rolled back because one of its statements failed.*duplicate key/,
    );
    expect([heard, await f.logOf(job), await f.app.notes()]).toEqual([['rollback'], [], []]);
  });

  it('refuses the write of work that outlives its step', async () => {
    const late = gate();
    let write!: Promise<unknown>;
    await f.run(() =>
      f.workflow.step('a', () => {
        write = late.wait().then(() => f.note('late'));
      }),
    );
    late.open();

    await expect(write).rejects.toBeInstanceOf(TransactionEndedError);
    expect(await f.app.notes()).toEqual([]);
  });

  it('reruns steps that deadlock or fail to serialize, without using an attempt', async () => {
    await f.app.sql(`INSERT INTO accounts (id) VALUES ('a'), ('b')`);
    const [locked, read] = [gate(), gate()];
    const transfer = (first: string, second: string) => async () => {
      await f.workflow.step('deadlock', async ({ manager }) => {
        await manager.increment(Account, { id: first }, 'balance', 1);
        await locked.wait();
        await manager.increment(Account, { id: second }, 'balance', 1);
      });
      await f.workflow.step('meet', () => read.wait());
      await f.workflow.step(
        'skew',
        async ({ manager }) => {
          const { balance } = await manager.findOneByOrFail(Account, { id: 'a' });
          await both.wait();
          await manager.update(Account, 'a', { balance: balance * 10 });
        },
        { isolation: 'SERIALIZABLE' },
      );
    };
    const both = gate();
    const jobs = [await f.add(transfer('a', 'b')), await f.add(transfer('b', 'a'))];
    for (const meeting of [locked, read, both]) await meeting.reached(2).then(meeting.open);

    for (const job of jobs) expect(await f.app.settled(job)).toMatchObject({ state: 'completed' });
    expect(await f.app.sql('SELECT balance FROM accounts ORDER BY id')).toEqual([
      { balance: 200 },
      { balance: 2 },
    ]);
  });

  it('gives up on a step that never serializes', async () => {
    let tries = 0;
    const raise = `DO $$ BEGIN RAISE 'conflict' USING ERRCODE = '40001'; END $$`;
    const job = await f.run(() => f.workflow.step('a', () => (tries++, f.notes.query(raise))));

    expect([job.state, tries]).toEqual(['failed', 10]);
  });

  it.each<[string, RegExp, () => unknown]>([
    [
      'a repeated name',
      /step "a" twice/,
      () => f.workflow.step('a', () => 1).then(() => f.workflow.step('a', () => f.note('x'))),
    ],
    [
      'a nested step',
      /step "b" inside step "a"/,
      () => f.workflow.step('a', () => f.note('x').then(() => f.workflow.step('b', () => 1))),
    ],
    [
      'two steps at once',
      /step "b" while step "a" was running/,
      () => Promise.all(['a', 'b'].map((name) => f.workflow.step(name, () => f.note(name)))),
    ],
    [
      'a step that nobody awaits',
      /returned while step "a" was running/,
      () => void f.workflow.step('a', () => f.note('x')),
    ],
    [
      'a step inside a transaction',
      /inside a transaction of its own/,
      () => f.transactions.run(() => f.workflow.step('a', () => f.note('x'))),
    ],
    ['an empty name', /named a step ""/, () => f.workflow.step('', () => f.note('x'))],
    [
      'a misspelt option',
      /no option "transactional"/,
      () => f.workflow.step('a', () => f.note('x'), { transactional: false } as object),
    ],
  ])('fails on %s without a retry, even if the error is caught', async (_, message, misuse) => {
    const job = await f.run(async () => void (await Promise.resolve(misuse()).catch(() => {})), {
      attempts: 3,
    });

    expect(job).toMatchObject({
      state: 'failed',
      attemptsMade: 1,
      failedReason: expect.stringMatching(message),
    });
    await eventually(async () => expect(await f.held()).toEqual({ transactions: 0, locks: 0 }));
    expect(await f.app.notes()).toEqual([]);
  });

  it('refuses a step outside an @Acidic job', async () => {
    await expect(f.workflow.step('a', () => 1)).rejects.toBeInstanceOf(WorkflowUsageError);
  });

  describe('after the code has changed', () => {
    const steps = (names: string[], failAt?: string) => async () => {
      for (const name of names) {
        await f.workflow.step(name, () =>
          name === failAt ? Promise.reject(new Error('down')) : f.note(name),
        );
      }
    };
    async function retryWith(handler: () => Promise<unknown>) {
      const job = await f.run(steps(['a', 'b'], 'b'));
      f.define(handler, job.name);
      await job.retry();
      return f.app.settled(job);
    }

    it.each<[string, () => Promise<unknown>, RegExp]>([
      [
        'a step in front',
        steps(['x', 'a', 'b']),
        /reached step "x" where .* has recorded step "a"/,
      ],
      ['no step', steps([]), /returned where .* has recorded step "a"/],
      [
        'another kind of step',
        () => f.workflow.sleep('a', 1),
        /reached sleep "a" where .* step "a"/,
      ],
    ])('refuses %s, and skips and repeats nothing', async (_, handler, message) => {
      expect((await retryWith(handler)).failedReason).toMatch(message);
      expect(await f.app.notes()).toEqual(['a']);
    });

    it('takes new steps after the recorded ones', async () => {
      expect((await retryWith(steps(['a', 'b', 'c']))).state).toBe('completed');
      expect(await f.app.notes()).toEqual(['a', 'b', 'c']);
    });
  });
});
