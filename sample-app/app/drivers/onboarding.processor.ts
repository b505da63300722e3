import { Processor, WorkerHost } from '@nestjs/bullmq';
import { InjectRepository } from '@nestjs/typeorm';
import type { Job } from 'bullmq';
import { Acidic, OutboxService, WorkflowService } from 'nestjs-job-contracts';
import type { Repository } from 'typeorm';
import type { Mail } from '../mail/mail.processor.js';
import { Driver } from './driver.entity.js';
import type { Application, CheckResult } from './driver.schemas.js';

/** Waits for two checks on other queues, holding no worker slot or connection meanwhile. */
@Processor('onboarding')
export class OnboardingProcessor extends WorkerHost {
  constructor(
    @InjectRepository(Driver) private readonly drivers: Repository<Driver>,
    private readonly workflow: WorkflowService,
    private readonly outbox: OutboxService,
  ) {
    super();
  }

  @Acidic({ uniqueBy: (job: Job<Application>) => job.data.id })
  async process(job: Job<Application>): Promise<Driver['status']> {
    const { id, email, licence } = job.data;

    const checks = await this.workflow.awaitJobs<CheckResult[]>('checks', [
      { queue: 'licence-checks', name: 'check', data: { licence } },
      { queue: 'background-checks', name: 'check', data: { email } },
    ]);

    const status = checks.every((check) => check.passed) ? 'approved' : 'rejected';
    await this.drivers.update(id, { status });
    const decision: Mail = { to: email, text: `Your application was ${status}.` };
    await this.outbox.add('mail', 'decision', decision);
    return status;
  }
}
