import 'reflect-metadata';
import assert from 'node:assert/strict';
import { Test } from '@nestjs/testing';
import { JobTester, JobTestingModule } from 'nestjs-job-contracts/testing';
import { AppModule } from './app.module.js';
import { OrderProcessor } from './order.processor.js';

export async function runJobInKit(): Promise<void> {
  const app = await Test.createTestingModule({ imports: [AppModule, JobTestingModule] }).compile();
  await app.init();
  try {
    const job = await app.get(JobTester).performNow(OrderProcessor, { inKit: true });
    assert.ifError(job.error);
    assert.equal(job.steps.map((step) => step.name).join(), 'create,locked,items,pause,await');
    assert.equal(job.stagedJobs.map((staged) => staged.queue).join(), 'fast');
  } finally {
    await app.close();
  }
}
