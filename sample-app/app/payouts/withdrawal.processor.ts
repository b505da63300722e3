import { Processor, WorkerHost } from '@nestjs/bullmq';
import type { Job } from 'bullmq';
import { Acidic, Contract } from 'nestjs-job-contracts';
import { NoOverdraftContract } from './no-overdraft.contract.js';
import { PayoutsService } from './payouts.service.js';
import type { Withdrawal } from './withdrawal.schemas.js';

/** Has no steps, so it is one transaction, which the contract checks before it commits. */
@Processor('withdrawals', { concurrency: 4 })
@Contract(NoOverdraftContract)
export class WithdrawalProcessor extends WorkerHost {
  constructor(private readonly payouts: PayoutsService) {
    super();
  }

  @Acidic()
  process(job: Job<Withdrawal>): Promise<number> {
    return this.payouts.payOut(job.data.driverId, job.data.amount);
  }
}
