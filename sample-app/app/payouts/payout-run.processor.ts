import { Processor, WorkerHost } from '@nestjs/bullmq';
import { InjectRepository } from '@nestjs/typeorm';
import { Acidic, WorkflowService } from 'nestjs-job-contracts';
import type { Repository } from 'typeorm';
import { Driver } from '../drivers/driver.entity.js';
import { PayoutsService } from './payouts.service.js';

/** Pays every driver's balance, each in a transaction of its own. A retry goes on with the rest. */
@Processor('payout-runs')
export class PayoutRunProcessor extends WorkerHost {
  constructor(
    @InjectRepository(Driver) private readonly drivers: Repository<Driver>,
    private readonly payouts: PayoutsService,
    private readonly workflow: WorkflowService,
  ) {
    super();
  }

  @Acidic()
  async process(): Promise<void> {
    const drivers = await this.drivers.find({ select: { id: true }, order: { id: 'ASC' } });
    const ids = drivers.map((driver) => driver.id);
    await this.workflow.forEach('pay', ids, (driverId) => this.payouts.payOut(driverId));
  }
}
