import { runJobInKit } from './kit-scenario.js';
import { runJobs } from './queue-scenario.js';

// No process.exit(): once the applications have closed, the process must end by itself.
void runJobs().then(runJobInKit);
