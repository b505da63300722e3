import { Processor, WorkerHost } from '@nestjs/bullmq';
import type { Job } from 'bullmq';
import type { CheckResult } from './driver.schemas.js';

/** Stands in for a call to a screening service: everyone passes but `banned@…`. */
@Processor('background-checks')
export class BackgroundCheckProcessor extends WorkerHost {
  process(job: Job<{ email: string }>): Promise<CheckResult> {
    return Promise.resolve({ passed: !job.data.email.startsWith('banned@') });
  }
}
