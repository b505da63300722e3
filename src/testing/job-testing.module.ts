import { Global, Module } from '@nestjs/common';
import { IdleWorkers } from './idle-workers.js';
import { JobTester } from './job-tester.js';
import { OfflineBull } from './offline-bull.js';
import { ModuleAccess } from './module-access.js';

/**
 * Provides `JobTester`, and keeps BullMQ offline: no queue connects, no worker starts and the
 * outbox delivers nothing. Import it in a test's module, beside `JobContractsModule`.
 */
@Global()
@Module({ providers: [OfflineBull, IdleWorkers, ModuleAccess, JobTester], exports: [JobTester] })
export class JobTestingModule {}
