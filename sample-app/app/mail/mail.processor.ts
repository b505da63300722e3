import { Processor, WorkerHost } from '@nestjs/bullmq';
import { Logger } from '@nestjs/common';
import type { Job } from 'bullmq';

export interface Mail {
  to: string;
  text: string;
}

/** An ordinary processor: the outbox needs nothing of a consumer. It logs instead of mailing. */
@Processor('mail')
export class MailProcessor extends WorkerHost {
  private readonly logger = new Logger(MailProcessor.name);

  process(job: Job<Mail>): Promise<void> {
    this.logger.log(`To ${job.data.to}: ${job.data.text}`);
    return Promise.resolve();
  }
}
