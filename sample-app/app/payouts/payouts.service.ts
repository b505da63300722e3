import { Injectable } from '@nestjs/common';
import { AdvisoryLockService, OutboxService } from 'nestjs-job-contracts';
import { LedgerService } from './ledger.service.js';
import type { Transfer } from './transfer.processor.js';

@Injectable()
export class PayoutsService {
  constructor(
    private readonly ledger: LedgerService,
    private readonly locks: AdvisoryLockService,
    private readonly outbox: OutboxService,
  ) {}

  /**
   * Pays out `requested`, or the whole balance, and returns the amount. A balance is a sum with no
   * row to lock, so an advisory lock keeps two payouts from spending the same money. Taken in a
   * transaction, it is held until that ends, and the next payout sees this one.
   */
  payOut(driverId: string, requested?: number): Promise<number> {
    return this.locks.withLock(`payout:${driverId}`, async () => {
      const amount = requested ?? (await this.ledger.balance(driverId));
      if (amount <= 0) return 0;

      const entry = await this.ledger.add(driverId, -amount);
      const transfer: Transfer = { entryId: entry.id, driverId, amount };
      await this.outbox.add('transfers', 'transfer', transfer);
      return amount;
    });
  }
}
