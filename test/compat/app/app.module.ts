import { BullModule } from '@nestjs/bullmq';
import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { JobContractsModule } from 'nestjs-job-contracts';
import { Entry } from './entry.entity.js';
import { OrderProcessor } from './order.processor.js';
import { StuckProcessor } from './stuck.processor.js';
import { FastProcessor, SlowProcessor } from './writer.processors.js';

@Module({
  imports: [
    TypeOrmModule.forRoot({
      type: 'postgres',
      url: process.env.DATABASE_URL,
      entities: [Entry],
      synchronize: true,
    }),
    TypeOrmModule.forFeature([Entry]),
    BullModule.forRoot({
      connection: { host: '127.0.0.1', port: Number(process.env.REDIS_PORT) },
      prefix: process.env.QUEUE_PREFIX,
    }),
    BullModule.registerQueue(...['orders', 'fast', 'slow', 'stuck'].map((name) => ({ name }))),
    JobContractsModule.forRoot({ migrations: 'verify' }),
  ],
  providers: [OrderProcessor, FastProcessor, SlowProcessor, StuckProcessor],
})
export class AppModule {}
