import { Column, CreateDateColumn, Entity, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';

/** A write to count. Nothing keeps the same text from being stored twice. */
@Entity('notes')
export class Note {
  @PrimaryGeneratedColumn()
  id!: number;

  @Column('text')
  text!: string;

  @CreateDateColumn({ type: 'timestamptz' })
  createdAt!: Date;
}

/** A row to update, to lock, or to insert twice for a unique violation. */
@Entity('accounts')
export class Account {
  @PrimaryColumn('text')
  id!: string;

  @Column('integer', { default: 0 })
  balance!: number;
}
