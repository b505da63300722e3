import { type DynamicModule, Module } from '@nestjs/common';
import { ApiModule } from './api.module.js';
import type { Config } from './config.js';
import { DashboardsModule } from './dashboards.module.js';
import { InfrastructureModule } from './infrastructure.module.js';
import { WorkerModule } from './worker.module.js';

/** What one process does: serve HTTP, work on jobs, or both. */
export type Role = 'api' | 'worker' | 'both';

@Module({})
export class AppModule {
  static forRoot(config: Config, role: Role = 'both'): DynamicModule {
    return {
      module: AppModule,
      imports: [
        InfrastructureModule.forRoot(config),
        ...(role === 'worker' ? [] : [ApiModule, DashboardsModule]),
        ...(role === 'api' ? [] : [WorkerModule]),
      ],
    };
  }
}
