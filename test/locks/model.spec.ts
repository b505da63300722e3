import fc from 'fast-check';
import type { LockHandle } from '../../src/index.js';
import { eventually } from '../support/index.js';
import { startLocks } from './support.js';

interface Caller {
  app: number;
  key: number;
  shared: boolean;
  state: 'waiting' | 'holding' | 'gone';
  handle?: LockHandle;
  controller: AbortController;
}

const request = {
  app: fc.integer({ min: 0, max: 1 }),
  key: fc.integer({ min: 1, max: 2 }),
  shared: fc.boolean(),
};
const command = fc.oneof(
  { weight: 3, arbitrary: fc.record({ type: fc.constant('try' as const), ...request }) },
  { weight: 4, arbitrary: fc.record({ type: fc.constant('wait' as const), ...request }) },
  { weight: 4, arbitrary: fc.record({ type: fc.constant('leave' as const), index: fc.nat() }) },
  { weight: 1, arbitrary: fc.record({ type: fc.constant('releaseAll' as const) }) },
);

/** A readers-writer lock per key. The first application also waits, in order; the second only tries. */
class Model {
  readonly callers: Caller[] = [];

  with(state: Caller['state']) {
    return this.callers.filter((caller) => caller.state === state);
  }

  admits(caller: Caller) {
    const others = this.callers.filter((other) => other !== caller && other.key === caller.key);
    const isAhead = (other: Caller) =>
      other.app === caller.app && this.callers.indexOf(other) < this.callers.indexOf(caller);
    return others.every((other) =>
      other.state === 'holding'
        ? other.shared && caller.shared
        : other.state === 'gone' || !isAhead(other),
    );
  }

  advance() {
    for (const caller of this.with('waiting')) if (this.admits(caller)) caller.state = 'holding';
  }
}

it('agrees with a model of a lock table after every step', async () => {
  const first = await startLocks();
  const apps = [first, await startLocks({ database: first.app.database })];

  async function expectAgreement(model: Model) {
    model.advance();
    await eventually(
      () => {
        const held = model.callers.map(({ handle }) => handle?.held ?? false);
        expect(held).toEqual(model.callers.map(({ state }) => state === 'holding'));
      },
      { interval: 1, timeout: 10_000 },
    );
    // The last try of a waiter that has left may still be on its way. These queue up behind it.
    for (const _ of [1, 2]) await first.locks.isLocked(0);
    const rows = await first.app.sql(
      `SELECT objid::int || ' ' || (mode = 'ShareLock') AS lock FROM pg_locks WHERE locktype = 'advisory'
       AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`,
    );
    // Postgres has one row per session, however many callers share it.
    const grips = new Map(
      model.with('holding').map((c) => [`${c.app} ${c.key}`, `${c.key} ${c.shared}`]),
    );
    expect(rows.map(({ lock }) => lock).sort()).toEqual([...grips.values()].sort());
  }

  async function leave(caller: Caller) {
    caller.state = 'gone';
    caller.controller.abort();
    await caller.handle?.release();
  }

  const property = fc.asyncProperty(
    fc.array(command, { minLength: 10, maxLength: 30 }),
    async (commands) => {
      const model = new Model();
      const pending: Promise<unknown>[] = [];
      try {
        for (const step of commands) {
          if (step.type === 'releaseAll') {
            for (const caller of model.with('holding')) if (caller.app === 0) caller.state = 'gone';
            await first.locks.releaseAll();
          } else if (step.type === 'leave') {
            const present = model.callers.filter(({ state }) => state !== 'gone');
            if (present.length > 0) await leave(present[step.index % present.length]!);
          } else {
            const { key, shared } = step;
            const app = step.type === 'wait' ? 0 : step.app;
            const caller: Caller = {
              app,
              key,
              shared,
              state: 'waiting',
              controller: new AbortController(),
            };
            model.callers.push(caller);
            const { locks } = apps[app]!;
            if (step.type === 'wait') {
              const options = { shared, wait: '1m', signal: caller.controller.signal };
              pending.push(
                locks.acquire(key, options).then(
                  (handle) => (caller.handle = handle),
                  () => {},
                ),
              );
            } else {
              caller.state = model.admits(caller) ? 'holding' : 'gone';
              caller.handle = (await locks.tryAcquire(key, { shared })) ?? undefined;
            }
          }
          await expectAgreement(model);
        }
      } finally {
        for (const { controller } of model.callers) controller.abort();
        await Promise.all(pending);
        await Promise.all(model.callers.map(leave));
      }
    },
  );
  await fc.assert(property, { seed: 20_240_611, numRuns: 40, endOnFailure: true });
});
