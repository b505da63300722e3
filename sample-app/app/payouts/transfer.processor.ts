import { Processor, WorkerHost } from '@nestjs/bullmq';
import type { Job } from 'bullmq';
import { Acidic, WorkflowService } from 'nestjs-job-contracts';
import { PaymentsClient } from '../payments/payments.client.js';
import { LedgerService } from './ledger.service.js';

export interface Transfer {
  entryId: number;
  driverId: string;
  amount: number;
}

/** Sends the money of a payout that the ledger has committed. */
@Processor('transfers')
export class TransferProcessor extends WorkerHost {
  constructor(
    private readonly ledger: LedgerService,
    private readonly payments: PaymentsClient,
    private readonly workflow: WorkflowService,
  ) {
    super();
  }

  @Acidic({ uniqueBy: (job: Job<Transfer>) => job.data.entryId })
  async process(job: Job<Transfer>): Promise<void> {
    const { entryId, driverId, amount } = job.data;
    const transfer = await this.workflow.step(
      'transfer',
      ({ idempotencyKey, signal }) =>
        this.payments.transfer(driverId, amount, { idempotencyKey, signal }),
      { transaction: false },
    );
    await this.ledger.recordTransfer(entryId, transfer.id);
  }
}
