import { Injectable } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import type { Repository } from 'typeorm';
import { dollars } from '../money.js';
import { LedgerEntry } from '../payouts/ledger-entry.entity.js';
import { Report } from './report.entity.js';

@Injectable()
export class ReportsService {
  constructor(
    @InjectRepository(LedgerEntry) private readonly ledger: Repository<LedgerEntry>,
    @InjectRepository(Report) private readonly reports: Repository<Report>,
  ) {}

  /** Only reads while the stored report is current. Otherwise it builds and stores a new one. */
  async earnings(driverId: string): Promise<string> {
    const entries = await this.ledger.countBy({ driverId });
    const stored = await this.reports.findOneBy({ driverId, entries });
    if (stored) return stored.text;

    const all = await this.ledger.findBy({ driverId });
    const fares = all.map((entry) => entry.amount).filter((amount) => amount > 0);
    const total = fares.reduce((sum, fare) => sum + fare, 0);
    const text = `Rides: ${fares.length}. Earned: ${dollars(total)}.`;
    await this.reports.upsert({ driverId, entries: all.length, text }, ['driverId', 'entries']);
    return text;
  }
}
