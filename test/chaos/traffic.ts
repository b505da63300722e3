import { setTimeout as sleep } from 'node:timers/promises';
import type { WorkerProcess } from '../support/spawn-worker.js';
import { transferOf } from './workload.js';
import type { World } from './world.js';

const BACKLOG = 150;
const BATCH = 50;
const TICK_MS = 200;
const MOST_EFFECTS_PER_REQUEST = 20;
/** Well above the longest recovery, which is the outbox's lease of 10 s. */
export const STUCK_AFTER_MS = 60_000;

/** Keeps the workers supplied with requests, and follows how many have finished. */
export class Traffic {
  sent = 0;
  committed = 0;
  finished = 0;
  isFeeding = true;
  private effects = 0;
  private isStopped = false;
  private movedAt = performance.now();
  private batch: { producer: WorkerProcess; answers: number } | undefined;

  constructor(
    private readonly world: World,
    private readonly seed: string,
  ) {}

  get isStuck(): boolean {
    return performance.now() - this.movedAt > STUCK_AFTER_MS;
  }

  get isProducerIdle(): boolean {
    const { batch } = this;
    const { process } = this.world.producer;
    return batch?.producer !== process || answersOf(process) > batch.answers;
  }

  /** Until `stop`. Rejects if a process dies by itself. */
  async run(): Promise<void> {
    while (!this.isStopped) {
      for (const member of this.world.members) await member.throwIfDead();
      // Postgres is down now and then.
      if (await this.count().catch(() => false)) this.feed();
      await sleep(TICK_MS);
    }
  }

  stop(): void {
    this.isStopped = true;
  }

  async count(): Promise<boolean> {
    const [counts] = await this.world.database.sql<
      Record<'committed' | 'finished' | 'effects', number>
    >(
      `SELECT (SELECT count(*) FROM requests)::int AS committed,
              (SELECT count(DISTINCT request) FROM effects WHERE name = 'receipt')::int AS finished,
              (SELECT count(*) FROM effects)::int AS effects`,
    );
    // Any step is progress, since a slow machine finishes few workflows. Endless repeats are none.
    const { effects = 0, committed = 0 } = counts ?? {};
    if (effects > this.effects && effects <= committed * MOST_EFFECTS_PER_REQUEST)
      this.movedAt = performance.now();
    Object.assign(this, counts);
    return true;
  }

  private feed(): void {
    const { state, process } = this.world.producer;
    const room = Math.min(BATCH, BACKLOG - (this.committed - this.finished));
    if (!this.isFeeding || room <= 0 || state !== 'up' || !this.isProducerIdle) return;
    this.batch = { producer: process, answers: answersOf(process) };
    process.send(
      'request',
      Array.from({ length: room }, () => transferOf(this.seed, ++this.sent)),
    );
  }
}

function answersOf({ messages }: WorkerProcess): number {
  return messages.filter(({ type }) => type === 'requested').length;
}
