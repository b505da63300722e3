import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

/** A fare that a driver earned, or a payout, whose amount is negative. */
@Entity('ledger_entries')
export class LedgerEntry {
  @PrimaryGeneratedColumn()
  id!: number;

  @Column('text', { name: 'driver_id' })
  driverId!: string;

  @Column('integer')
  amount!: number;

  @Column('text', { name: 'transfer_id', nullable: true })
  transferId!: string | null;
}
