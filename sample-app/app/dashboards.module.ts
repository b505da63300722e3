import { createBullBoard } from '@bull-board/api';
import { BullMQAdapter } from '@bull-board/api/bullMQAdapter';
import { ExpressAdapter } from '@bull-board/express';
import { getQueueToken } from '@nestjs/bullmq';
import { type MiddlewareConsumer, Module, type NestModule } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import type { Queue } from 'bullmq';
import type { RequestHandler } from 'express';
import { JobContractsDashboardModule } from 'nestjs-job-contracts';
import { QUEUES } from './queues.js';

export const DASHBOARD_PATH = '/jobs';
export const QUEUES_PATH = '/queues';

/** Open to anyone, since the sample listens on loopback only. Guard both before you deploy it. */
@Module({
  imports: [
    JobContractsDashboardModule.forRoot({ path: DASHBOARD_PATH, allowUnauthenticated: true }),
  ],
})
export class DashboardsModule implements NestModule {
  constructor(private readonly modules: ModuleRef) {}

  configure(consumer: MiddlewareConsumer): void {
    const serverAdapter = new ExpressAdapter().setBasePath(QUEUES_PATH);
    const queues = QUEUES.map(
      (name) => new BullMQAdapter(this.modules.get<Queue>(getQueueToken(name), { strict: false })),
    );
    createBullBoard({ queues, serverAdapter });
    consumer.apply(serverAdapter.getRouter() as RequestHandler).forRoutes(QUEUES_PATH);
  }
}
