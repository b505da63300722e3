import { describeEachBackend } from '../support/index.js';
import { failFirstAttempt, type Flows, startFlows } from './flows.js';

describeEachBackend('forEach', (backend) => {
  let f: Flows;
  beforeAll(
    async () =>
      void (f = await startFlows({ backend, options: { workflows: { maxResultBytes: 50_000 } } })),
  );
  beforeEach(() => f.clear());

  it.each([true, false])(
    'goes on at the item that failed, with transaction: %s',
    async (transaction) => {
      const calls: [number, number, string][] = [];
      const job = await f.run(
        (job) =>
          f.workflow.forEach(
            'pay',
            job.attemptsMade === 0 ? [1, 2, 3, 4, 5] : [9],
            async (item, { index, idempotencyKey }) => {
              calls.push([item, index, idempotencyKey]);
              if (item === 4) failFirstAttempt(job);
              await f.note(`${item}`);
              return item * 10;
            },
            { transaction },
          ),
        { attempts: 2 },
      );

      expect(job.returnvalue).toEqual([10, 20, 30, 40, 50]);
      expect(calls.map(([item, index]) => `${item}@${index}`)).toEqual([
        '1@0',
        '2@1',
        '3@2',
        '4@3',
        '4@3',
        '5@4',
      ]);
      expect(calls[3]![2]).toBe(calls[4]![2]);
      expect(new Set(calls.map((call) => call[2])).size).toBe(5);
      expect(await f.app.notes()).toEqual(['1', '2', '3', '4', '5']);
    },
  );

  it('asks a function for its items once, and commits its writes with the list', async () => {
    const job = await f.run(
      async (job) => {
        const items = async () => new Set([await f.note('claimed')]);
        const texts = await f.workflow.forEach('a', items, (note) => note.text);
        const none = await f.workflow.forEach('b', [], () => f.note('never'));
        failFirstAttempt(job);
        return [texts, none];
      },
      { attempts: 2 },
    );

    expect(job.returnvalue).toEqual([['claimed'], []]);
    expect(await f.app.notes()).toEqual(['claimed']);
  });

  it('replays a failure that the handler caught', async () => {
    let calls = 0;
    const job = await f.run(
      async (job) => {
        const loop = f.workflow.forEach(
          'a',
          [1, 2, 3],
          (item) => (calls++, item === 2 ? Promise.reject(new Error('two')) : item),
        );
        const outcome = await loop.catch((error) => error.message);
        await f.workflow.step('b', () => failFirstAttempt(job));
        return outcome;
      },
      { attempts: 2 },
    );

    expect([job.returnvalue, calls]).toEqual(['two', 2]);
  });

  it('stores a list longer than one result may be, and each item once', async () => {
    const items = Array.from({ length: 2100 }, (_, index) => `item-${index}`.padEnd(30));
    const job = await f.run(() =>
      f.workflow.forEach('a', items, (item) => Promise.reject(new Error(item))),
    );
    const short = await f.run(
      async () => (await f.workflow.forEach('a', items.slice(0, 300), () => 1)).length,
    );

    expect(await f.logOf(job)).toEqual(['items a', 'items a', 'items a']);
    expect(short.returnvalue).toBe(300);
    const sizes = await f.app.sql(
      `SELECT DISTINCT length(value) FROM job_contracts.steps WHERE run_id = $1 AND kind = 'item'`,
      [(await f.runOf(short)).id],
    );
    expect(sizes).toHaveLength(1);
  });

  it('refuses items that are no list', async () => {
    const job = await f.run(() => f.workflow.forEach('a', Promise.resolve([1]) as never, () => 1));

    expect(job.failedReason).toMatch(/items of forEach "a" must be an array.*Promise/);
  });
});
