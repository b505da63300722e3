import { Processor, WorkerHost } from '@nestjs/bullmq';
import { Scope } from '@nestjs/common';
import { Contract, TimeoutContract } from 'nestjs-job-contracts';
import { DataSource } from 'typeorm';

@Processor({ name: 'stuck', scope: Scope.REQUEST })
@Contract(new TimeoutContract({ max: '200ms' }))
export class StuckProcessor extends WorkerHost {
  constructor(private readonly dataSource: DataSource) {
    super();
  }

  async process(): Promise<void> {
    await this.dataSource.query('SELECT pg_sleep(600)');
  }
}
