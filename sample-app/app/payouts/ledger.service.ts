import { Injectable } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import type { Repository } from 'typeorm';
import { LedgerEntry } from './ledger-entry.entity.js';

/** Knows nothing of jobs or transactions: its repository joins whichever one is open. */
@Injectable()
export class LedgerService {
  constructor(@InjectRepository(LedgerEntry) private readonly entries: Repository<LedgerEntry>) {}

  add(driverId: string, amount: number): Promise<LedgerEntry> {
    return this.entries.save(this.entries.create({ driverId, amount }));
  }

  async balance(driverId: string): Promise<number> {
    return (await this.entries.sum('amount', { driverId })) ?? 0;
  }

  async recordTransfer(entryId: number, transferId: string): Promise<void> {
    await this.entries.update(entryId, { transferId });
  }
}
