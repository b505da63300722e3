import { WorkerHost, Processor } from '@nestjs/bullmq';
import { Inject } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import type { Job } from 'bullmq';
import {
  Acidic,
  AdvisoryLockService,
  OutboxService,
  TransactionService,
  WorkflowService,
} from 'nestjs-job-contracts';
import type { Repository } from 'typeorm';
import { Note } from '../support/index.js';
import { Payments } from './support.js';

export abstract class Base extends WorkerHost {
  @InjectRepository(Note) readonly notes!: Repository<Note>;
  @Inject(WorkflowService) readonly workflow!: WorkflowService;
  @Inject(OutboxService) readonly outbox!: OutboxService;
  @Inject(TransactionService) readonly transactions!: TransactionService;
  @Inject(AdvisoryLockService) readonly locks!: AdvisoryLockService;
  @Inject(Payments) readonly payments!: Payments;

  async write(text: string) {
    await this.notes.insert({ text });
    return text;
  }
}

/** Uses every kind of step. */
@Processor('main')
export class OrderProcessor extends Base {
  @Acidic({ uniqueBy: (job: Job) => job.data.orderId })
  async process(job: Job<{ orderId: string }>) {
    const { workflow } = this;
    await workflow.step('create', () => this.write('order'));
    await workflow.step('charge', ({ idempotencyKey }) => this.payments.charge(5, idempotencyKey), {
      transaction: false,
    });
    await workflow.forEach('pack', ['a', 'b'], (item) => this.write(`pack ${item}`));
    const [check] = await workflow.awaitJobs<[string]>('check', [
      { queue: 'checks', name: 'fraud', data: job.data },
    ]);
    await workflow.sleep('cool-off', '3 days');
    await this.write('done');
    await this.outbox.add('mail', 'receipt', job.data, { uniqueBy: job.data.orderId });
    return { check };
  }
}

@Processor('checks')
export class CheckProcessor extends Base {
  @Acidic()
  async process(job: Job<{ orderId: string }>) {
    if (job.data.orderId === 'stolen') throw new Error('The card is stolen.');
    return this.write('checked');
  }
}

export const ORDER_NOTES = ['order', 'pack a', 'pack b', 'checked', 'done'];
export const ORDER_APP = {
  queues: ['main', 'checks', 'mail'],
  providers: [OrderProcessor, CheckProcessor],
};
