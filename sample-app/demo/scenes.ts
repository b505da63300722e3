import type { Job } from 'bullmq';
import { dollars } from '../app/money.js';
import type { Stage } from './stage.js';
import type { WorkerProcess } from './worker-process.js';

export const RIDES = 6;
const FARE = 1250;

const heading = (text: string): void => console.log(`\n${text}`);
const say = (text: string): void => console.log(`   ${text}`);

function book(stage: Stage, number: number): Promise<void> {
  const request = { rider: `rider${number}@example.com`, driverId: 'ada', fare: FARE };
  return stage.post('/rides', request, `ride-${number}`);
}

export async function bookRides(stage: Stage): Promise<WorkerProcess> {
  heading('1. Booking rides');
  const worker = await stage.startWorker();
  for (let number = 1; number < RIDES; number++) await book(stage, number);
  await book(stage, 1);
  await stage.untilCompleted('rides', RIDES - 1);
  // A receipt caught by the kill in the next scene would wait out BullMQ's default lock of 30 s.
  await stage.untilCompleted('mail', RIDES - 1);
  say(`${RIDES - 1} rides were requested, the first of them twice with the same idempotency key.`);
  say(`Worker A (pid ${worker.pid}) created and charged ${await stage.count('rides')}.`);
  return worker;
}

export async function killWorker(stage: Stage, first: WorkerProcess): Promise<WorkerProcess> {
  heading('2. Killing a worker in the middle of a workflow');
  const { payments } = stage.app;
  let killed = false;
  payments.beforeAnswer = async () => {
    payments.beforeAnswer = undefined;
    await first.kill();
    killed = true;
  };
  await book(stage, RIDES);
  await stage.until('the last ride to be charged', () => killed);
  say(`Worker A created ride ${RIDES} and had the card charged. Before the answer came: SIGKILL.`);
  say(`Rides with no charge on record: ${await stage.count('rides WHERE charge_id IS NULL')}.`);

  const second = await stage.startWorker();
  say(`Worker B (pid ${second.pid}) takes the job once BullMQ finds it stalled...`);
  await stage.untilCompleted('rides', RIDES);
  const charge = payments.charges.at(-1);
  say('It skipped "create-ride", which had committed, and ran "charge" again.');
  say(`The payment service saw one key ${charge?.requests} times and made one charge of it.`);
  relayWarnings(second);
  return second;
}

export async function rerouteReport(stage: Stage, worker: WorkerProcess): Promise<void> {
  heading('3. A read-only job that writes');
  await stage.post('/reports', { driverId: 'ada' });
  await stage.untilCompleted('slow-reports', 1);
  relayWarnings(worker);
  const [job] = (await stage.queue('slow-reports').getCompleted()) as Job<unknown, string>[];
  say(`It was rerouted to "slow-reports", where it may write: "${job?.returnvalue}"`);
}

export async function overdraw(stage: Stage, worker: WorkerProcess): Promise<void> {
  heading('4. An invariant, checked before the commit');
  const amount = 2 * RIDES * FARE;
  say(`A driver who has earned ${dollars(RIDES * FARE)} withdraws ${dollars(amount)}.`);
  await stage.post('/withdrawals', { driverId: 'ada', amount });
  const withdrawals = stage.queue('withdrawals');
  await stage.until('the withdrawal to fail', async () => (await withdrawals.getFailedCount()) > 0);
  relayWarnings(worker);
  say('The job failed, and its ledger entry and its staged transfer were rolled back.');
}

function relayWarnings(worker: WorkerProcess): void {
  for (const warning of worker.warnings.splice(0)) say(`Worker B logs: ${warning}`);
}
