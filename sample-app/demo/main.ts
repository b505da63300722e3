import 'reflect-metadata';
import { runProgram } from '../local/run-program.js';
import { checkOutcome } from './checks.js';
import { bookRides, killWorker, overdraw, rerouteReport } from './scenes.js';
import { Stage } from './stage.js';

await runProgram(async (program) => {
  const backend = process.env.REDIS_URL ? 'Redis' : 'Postgres';
  console.log(`Starting the ride-booking app, with its queues on ${backend}.`);
  const stage = await Stage.setUp(program);

  const workerA = await bookRides(stage);
  const workerB = await killWorker(stage, workerA);
  await rerouteReport(stage, workerB);
  await overdraw(stage, workerB);
  await checkOutcome(stage);
});
