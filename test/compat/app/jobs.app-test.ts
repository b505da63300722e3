import { runJobInKit } from './kit-scenario.js';
import { runJobs } from './queue-scenario.js';

it('runs jobs on a queue', runJobs, 120_000);
it('runs a job in the testing kit', runJobInKit, 120_000);
