import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity('entries')
export class Entry {
  @PrimaryGeneratedColumn()
  id!: number;

  @Column('text')
  text!: string;
}
