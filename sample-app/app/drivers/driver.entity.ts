import { Column, Entity, PrimaryColumn } from 'typeorm';

@Entity('drivers')
export class Driver {
  @PrimaryColumn('text')
  id!: string;

  @Column('text')
  email!: string;

  @Column('text')
  licence!: string;

  @Column('text', { default: 'pending' })
  status!: 'pending' | 'approved' | 'rejected';
}
