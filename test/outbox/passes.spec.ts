import { setImmediate as tick } from 'node:timers/promises';
import { jest } from '@jest/globals';
import type { Job } from 'bullmq';
import { EndGatherer } from '../../src/outbox/partitions/end-gatherer.js';
import { TurnPasses } from '../../src/outbox/partitions/turn-passes.js';
import { TurnStore } from '../../src/outbox/partitions/turn.store.js';
import {
  describeEachBackend,
  describeWith,
  eventually,
  gate,
  onCleanup,
} from '../support/index.js';
import { type Flows, startFlows } from '../workflows/flows.js';
import { fail, failOnce, lineIn } from './partition-support.js';

const everyTurn = (lifeMs: number) => ({ after: 0, limit: 100, lifeMs });

const delivered = (f: Flows) =>
  eventually(async () => {
    const waiting = `SELECT FROM job_contracts.turn_requests UNION SELECT FROM job_contracts.outbox`;
    expect(await f.app.sql(waiting)).toEqual([]);
  });

/** Gives the jobs that `stage` releases a pass before any starts. */
async function withPass<T>(
  f: Flows,
  queue: string,
  stage: () => Promise<T>,
  holder: 'this' | 'other',
  lifeMs = 1000,
) {
  await f.app.queue(queue).pause();
  const staged = await stage();
  await delivered(f);
  if (holder === 'this') await f.app.get(TurnPasses).ask(queue, everyTurn(lifeMs));
  else await f.app.get(TurnStore).grantPasses(queue, everyTurn(lifeMs));
  await f.app.queue(queue).resume();
  return staged;
}

describe('a job with a pass', () => {
  let f: Flows;
  let store: TurnStore;
  beforeAll(async () => {
    const queues = ['flows', 'plain', 'idle'];
    f = await startFlows({ queues, options: { outbox: { pollInterval: 30 } } });
    store = f.app.get(TurnStore);
  });

  const endPass = (id: string) =>
    f.app.sql('UPDATE job_contracts.turns SET pass_until = now() WHERE id = $1', [id]);

  it.each([
    ['the worker that has the pass', 'plain', 'this'],
    ['another worker', 'plain', 'other'],
    ['a run', 'flows', 'this'],
    ['the poll, once it is removed', 'idle', 'other'],
  ] as const)('keeps its turn until that is over, also from %s', async (_, queue, holder) => {
    const line = lineIn(f, queue);
    await f.app.sql(`
      CREATE FUNCTION note_end() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO notes (text) SELECT OLD.pass_until < clock_timestamp() AND OLD.pass_until > 'epoch';
        RETURN NULL;
      END $$;
      CREATE TRIGGER ended AFTER DELETE ON job_contracts.turns FOR EACH ROW EXECUTE FUNCTION note_end()`);
    onCleanup(() => f.app.sql('DROP FUNCTION note_end CASCADE').then(f.clear));

    const staged = await withPass(f, queue, () => line.stage('only'), holder);
    if (queue === 'idle') await (await staged.job()).remove();

    await line.drained();
    expect(await f.app.notes()).toEqual(['true']);
  });

  it('blocks its key when it fails, and frees it when it is retried', async () => {
    const line = lineIn(f, 'plain', { onFailure: 'block' });
    const first = await withPass(f, 'plain', () => line.stage('first', failOnce()), 'this');
    await line.stage('second');

    await line.reaches({ blocked: true, waiting: 1 });
    await (await first.job()).retry();

    expect(await line.drained()).toEqual(['first', 'second']);
  });

  it('can be unblocked at once, and keeps its place until that is over', async () => {
    const line = lineIn(f, 'plain', { onFailure: 'block' });
    const { id } = await withPass(f, 'plain', () => line.stage('first', fail), 'this', 600_000);
    await line.stage('second');
    await line.reaches({ blocked: true });

    expect(await line.partitions.unblock('plain', line.key)).toBe(true);

    expect(await line.summary()).toMatchObject({ blocked: false, waiting: 1, head: { jobId: id } });
    await endPass(id);
    expect(await line.drained()).toEqual(['second']);
  });

  it('holds up no other key if the clock of Postgres makes that last', async () => {
    const [long, other] = [lineIn(f), lineIn(f)];
    const gathered = jest.spyOn(f.app.get(EndGatherer), 'gather');
    onCleanup(() => gathered.mockRestore());
    const { id } = await withPass(f, 'plain', () => long.stage('long'), 'other', 600_000);
    await eventually(() => gathered.mock.calls.length === 1);
    await withPass(f, 'plain', () => other.stage('other'), 'other', 200);

    expect(await other.drained()).toEqual(['other']);
    // A shutdown waits for these.
    await Promise.all(gathered.mock.results.map(({ value }) => value));
    await endPass(id);
    expect(await long.drained()).toEqual(['long']);
  });

  it('shares it with every worker that asks, and gets no second one', async () => {
    const line = lineIn(f, 'idle');
    const { id, job } = await line.stage('first');
    await line.stage('waits');
    await delivered(f);
    const grant = (lifeMs: number) => store.grantPasses('idle', everyTurn(lifeMs));

    const [[first, ...others], [second]] = [await grant(60_000), await grant(600_000)];
    await endPass(id);

    expect([first, others]).toMatchObject([{ id, passMs: 60_000 }, []]);
    expect(second).toMatchObject({ id, stamp: first!.stamp });
    expect(second!.passMs).toBeLessThan(60_000);
    expect(await grant(60_000)).toEqual([]);
    await line.partitions.discard({ queue: 'idle' });
    await (await job()).remove();
    await line.drained();
  });

  it('has not started before, since its worker would not know of the pass', async () => {
    const [line, running] = [lineIn(f), gate()];
    await line.stage('first', () => running.wait());
    await running.reached();

    expect(await store.grantPasses('plain', everyTurn(60_000))).toEqual([]);
    running.open();
    await line.drained();
  });

  it('is checked by itself once the pass is over', async () => {
    const line = lineIn(f, 'idle');
    const { id, job } = await line.stage('first');
    await delivered(f);
    const passes = f.app.get(TurnPasses);
    await passes.ask('idle', everyTurn(50));
    await eventually(async () => (await store.held('idle', '', 10, 0)).length > 0);

    expect(passes.take('idle', id)).toBeUndefined();
    await (await job()).remove();
    await line.drained();
  });
});

it('gives the poll each released job once, the newest first, however many are released meanwhile', async () => {
  const f = await startFlows({ queues: ['flows', 'plain', 'idle'] });
  const release = async () => {
    const { id } = await lineIn(f, 'idle').stage('job');
    await delivered(f);
    return id;
  };
  const ids = [await release(), await release(), await release()];
  const page = (below: string) => f.app.get(TurnStore).held('idle', below, 2, 0);

  const first = await page('');
  await release();
  const second = await page(first[1]!.rank);

  expect([...first, ...second].map(({ id }) => id)).toEqual(ids.toReversed());
});

describeEachBackend('a job that has ended elsewhere, and starts again on its pass', (backend) => {
  it('keeps the next job waiting', async () => {
    const f = await startFlows({ backend });
    const [line, again] = [lineIn(f), gate()];
    const gathered = jest.spyOn(f.app.get(EndGatherer), 'gather');
    onCleanup(() => gathered.mockRestore());
    let starts = 0;
    const stage = async () => {
      const first = await line.stage('first', () => starts++ > 0 && again.wait());
      await line.stage('second');
      return first;
    };
    const first = await withPass(f, 'plain', stage, 'other');
    await f.app.settled(first);
    const job = await first.job();
    await f.app.get(TurnPasses).ask('plain', everyTurn(1000));

    await job.remove();
    await f.app.queue('plain').add(job.name, job.data, job.opts);
    await again.reached();

    await Promise.all(gathered.mock.results.map(({ value }) => value));
    // On a slow machine the pass may be over before the second start, which then waits its turn.
    expect(await line.summary()).toMatchObject({ released: 1, head: { jobId: first.id } });
    again.open();
    expect((await line.drained()).sort()).toEqual(['first', 'first', 'second']);
  });
});

describeWith('redis-server', 'a backlog of short jobs, on default settings', () => {
  it('runs on passes in two applications, and each key alone and in order', async () => {
    const one = await startFlows();
    const apps = [one, await startFlows({ database: one.app.database })];
    const [keys, perKey] = [150, 3];
    const logs = new Map<string, string[]>();
    const handler = async ({ data: { key, n }, attemptsMade }: Job) => {
      if (n === 1 && key.endsWith('7') && attemptsMade === 0) throw new Error('once');
      logs.set(key, [...(logs.get(key) ?? []), `start ${n}`]);
      await tick();
      logs.get(key)!.push(`end ${n}`);
    };
    const takes = apps.map((f) => {
      f.define(handler, 'short');
      return jest.spyOn(f.app.get(TurnPasses), 'take');
    });
    const hasUsedPasses = () => takes.some(({ mock }) => mock.results.some(({ value }) => value));
    const { partitions } = lineIn(one);

    // Only a queue that is fast enough gets passes, and a cold one may not be.
    for (let round = 0; round < 10 && !hasUsedPasses(); round++) {
      const jobs = Array.from({ length: keys * perKey }, (_, index) => {
        const data = { key: `${round}:${index % keys}`, n: Math.floor(index / keys) };
        const opts = { partition: data.key, attempts: 2, removeOnComplete: true };
        return { name: 'short', data, opts };
      });
      await one.outbox.addBulk('plain', jobs);
      await eventually(async () => expect(await partitions.list()).toEqual([]));
    }

    const inOrder = 'start 0,end 0,start 1,end 1,start 2,end 2';
    expect(new Set([...logs.values()].map(String))).toEqual(new Set([inOrder]));
    expect([logs.size % keys, hasUsedPasses()]).toEqual([0, true]);
  });
});
