import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Backend } from '../support/backends.js';
import { auditOutcome, type Findings, isClean, measure, withLeftovers } from './audit.js';
import { type FaultKind, FAULTS } from './faults.js';
import { Random } from './random.js';
import { Traffic } from './traffic.js';
import { withWorld, type World } from './world.js';

const MAX_MISSES = 50;
const PAUSE_AFTER_MISS_MS = 250;
const PROGRESS_EVERY_MS = 10_000;

export interface Plan {
  backend: Backend;
  isControl: boolean;
  seed: string;
  /** Both are the least: requests keep coming until the last fault has hit. */
  workflows: number;
  faults: number;
  /** After this long the faults and the requests end, however many there have been. */
  minutes?: number;
}

export type Outcome = Awaited<ReturnType<ChaosRun['perform']>>;

export function runChaos(plan: Plan): Promise<Outcome> {
  return withWorld(plan.backend, plan.isControl, async (world) => {
    let isSound = false;
    try {
      const outcome = await new ChaosRun(plan, world).perform();
      isSound = plan.isControl || isClean(outcome.findings);
      return outcome;
    } finally {
      if (!isSound) console.log(`  What the processes logged is in ${saveLogs(world)}`);
    }
  });
}

class ChaosRun {
  private readonly traffic: Traffic;
  private readonly hits = new Map<FaultKind, number>();
  private readonly recoveries: Promise<unknown>[] = [];
  private readonly startedAt = performance.now();
  private misses = 0;
  private failure: Error | undefined;

  constructor(
    private readonly plan: Plan,
    private readonly world: World,
  ) {
    this.traffic = new Traffic(world, plan.seed);
    for (const kind of kindsOf(plan)) this.hits.set(kind, 0);
  }

  async perform() {
    const { traffic, world } = this;
    const flowing = traffic.run().catch(this.fail);
    const progress = setInterval(() => this.showProgress(), PROGRESS_EVERY_MS);
    let leftovers: Findings;
    let wasCutShort: boolean;
    try {
      await this.injectFaults();
      await this.until(() => traffic.committed >= this.plan.workflows || this.isTimeUp);
      wasCutShort = this.isTimeUp;
      traffic.isFeeding = false;
      await Promise.all(this.recoveries);
      leftovers = await this.drain();
    } catch (error) {
      throw this.failure ?? error;
    } finally {
      clearInterval(progress);
      traffic.stop();
      await Promise.all([flowing, ...this.recoveries]);
    }
    await traffic.count();
    return {
      findings: { ...(await auditOutcome(world)), ...leftovers } as Findings,
      ...(await measure(world)),
      workflows: traffic.committed,
      notCommitted: traffic.sent - traffic.committed,
      wasCutShort,
      hits: this.hits,
      misses: this.misses,
      seconds: this.seconds,
    };
  }

  private async injectFaults(): Promise<void> {
    const { plan, traffic, world } = this;
    const inBackground = (recovery: Promise<unknown>) =>
      void this.recoveries.push(recovery.catch(this.fail));
    let finishedBefore = 0;
    for (const [index, kind] of scheduleOf(plan).entries()) {
      // Spread over the work, and with some progress between any two.
      const due = Math.max(finishedBefore + 1, (plan.workflows * index) / plan.faults);
      await this.until(() => traffic.finished >= due || this.isTimeUp);
      if (traffic.isStuck || this.isTimeUp) return;
      const random = new Random(`${plan.seed}/fault/${index}`);
      await sleep(random.int(0, 100));
      for (let misses = 1; !(await FAULTS[kind]({ world, random, inBackground })); misses++) {
        this.misses++;
        if (misses === MAX_MISSES) throw new Error(`The fault "${kind}" keeps missing all work.`);
        await sleep(PAUSE_AFTER_MISS_MS);
      }
      this.hits.set(kind, (this.hits.get(kind) ?? 0) + 1);
      finishedBefore = traffic.finished;
    }
  }

  /** Only waits. No process is restarted and no job is retried to help the run along. */
  private async drain(): Promise<Findings> {
    const { traffic } = this;
    await this.until(() => traffic.isProducerIdle && traffic.finished >= traffic.committed);
    return withLeftovers(this.world, async (look) => {
      let findings: Findings = {};
      // Twice in a row, since one look is no snapshot and may miss a job on the move.
      let cleanLooks = 0;
      await this.until(async () => {
        cleanLooks = isClean((findings = await look())) ? cleanLooks + 1 : 0;
        return cleanLooks === 2;
      });
      return findings;
    });
  }

  /** Gives up when no workflow moves any more; the audit then says what is missing. */
  private async until(isMet: () => boolean | Promise<boolean>): Promise<void> {
    while (!this.failure && !(await isMet()) && !this.traffic.isStuck) await sleep(50);
    if (this.failure) throw this.failure;
  }

  private readonly fail = (error: Error) => void (this.failure ??= error);

  private get isTimeUp(): boolean {
    return this.seconds >= (this.plan.minutes ?? Infinity) * 60;
  }

  private get seconds(): number {
    return Math.round((performance.now() - this.startedAt) / 1000);
  }

  private showProgress(): void {
    const { plan, traffic } = this;
    const faults = [...this.hits.values()].reduce((sum, count) => sum + count);
    console.log(
      `  ${String(this.seconds).padStart(4)} s  ${traffic.finished} of ${plan.workflows} workflows, ` +
        `${traffic.committed - traffic.finished} under way, ${faults} of ${plan.faults} faults`,
    );
  }
}

function kindsOf({ backend, isControl }: Plan): FaultKind[] {
  return (Object.keys(FAULTS) as FaultKind[]).filter((kind) => {
    if (kind === 'Redis crashed') return backend === 'redis';
    // The control has to show that crashes repeat work. That duplicates do goes without saying.
    return kind !== 'jobs duplicated' || !isControl;
  });
}

/** Rounds of every kind, each round in another order. */
function scheduleOf(plan: Plan): FaultKind[] {
  const random = new Random(`${plan.seed}/schedule`);
  const kinds = kindsOf(plan);
  const rounds = Math.ceil(plan.faults / kinds.length);
  return Array.from({ length: rounds }, () => random.shuffle(kinds))
    .flat()
    .slice(0, plan.faults);
}

function saveLogs({ members }: World): string {
  const folder = fs.mkdtempSync(path.join(tmpdir(), 'job-contracts-chaos-'));
  for (const { name, processes } of members) {
    const text = processes.map(({ pid, output }) => `--- process ${pid}\n${output}`).join('');
    fs.writeFileSync(path.join(folder, `${name}.log`), text);
  }
  return folder;
}
