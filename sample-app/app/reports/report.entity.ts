import { Column, Entity, PrimaryColumn } from 'typeorm';

/** A driver's earnings, kept until the ledger has more entries. */
@Entity('reports')
export class Report {
  @PrimaryColumn('text', { name: 'driver_id' })
  driverId!: string;

  @PrimaryColumn('integer')
  entries!: number;

  @Column('text')
  text!: string;
}
