import { judgeTurn } from '../../src/outbox/partitions/judge-turn.js';
import type { HeldTurn } from '../../src/outbox/partitions/turn.types.js';

it('leaves a worker time to begin an undoing after an outage, however long ago its job failed', () => {
  const turn = { state: 'out', run: { isOpen: true } } as HeldTurn;
  const end = { state: 'failed', at: Date.now() - 60_000 } as const;
  const judge = (outageAt: number) => judgeTurn(turn, end, { site: 'a', intactSince: 0, outageAt });

  expect([judge(Date.now()), judge(Date.now() - 30_000)]).toEqual([undefined, 'failed']);
});

it('does not end the turn of a failed job for a finished run, which it may have disowned since', () => {
  const turn = { state: 'out', blocks: true, run: { isFinished: true } } as HeldTurn;
  const view = { site: 'a', intactSince: 0, outageAt: 0 };

  expect(judgeTurn(turn, { state: 'failed', at: Date.now() }, view)).toBe('failed');
});
