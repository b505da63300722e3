import { Injectable } from '@nestjs/common';
import { type ContractVerdict, JobContract, type JobExecution } from 'nestjs-job-contracts';
import { LedgerService } from './ledger.service.js';
import type { Withdrawal } from './withdrawal.schemas.js';

/** Sees the job's uncommitted writes. A breach rolls them back, with the transfer that it staged. */
@Injectable()
export class NoOverdraftContract extends JobContract {
  constructor(private readonly ledger: LedgerService) {
    super({ halt: true, expected: 'a balance of 0 or more' });
  }

  async check({ job }: JobExecution): Promise<ContractVerdict> {
    const balance = await this.ledger.balance((job.data as Withdrawal).driverId);
    return { satisfied: balance >= 0, actual: balance };
  }
}
