import { Processor, WorkerHost } from '@nestjs/bullmq';
import type { Job } from 'bullmq';
import type { CheckResult } from './driver.schemas.js';

/** Stands in for a call to a licence register: a licence looks like `AB-123456`. */
@Processor('licence-checks')
export class LicenceCheckProcessor extends WorkerHost {
  process(job: Job<{ licence: string }>): Promise<CheckResult> {
    return Promise.resolve({ passed: /^[A-Z]{2}-\d{6}$/.test(job.data.licence) });
  }
}
