import { Processor, WorkerHost } from '@nestjs/bullmq';
import { InjectRepository } from '@nestjs/typeorm';
import type { Job } from 'bullmq';
import {
  Contract,
  type ContractBreach,
  OnContractBreach,
  ReadOnlyContract,
} from 'nestjs-job-contracts';
import type { Repository } from 'typeorm';
import { Entry } from './entry.entity.js';

@Processor('fast')
@Contract(new ReadOnlyContract())
export class FastProcessor extends WorkerHost {
  constructor(@InjectRepository(Entry) private readonly entries: Repository<Entry>) {
    super();
  }

  async process(job: Job<{ text: string }>): Promise<string> {
    return (await this.entries.save({ text: job.data.text })).text;
  }

  @OnContractBreach(ReadOnlyContract)
  moveOn(breach: ContractBreach): void {
    breach.reroute('slow');
  }
}

@Processor('slow')
export class SlowProcessor extends FastProcessor {}
