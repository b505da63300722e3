import 'reflect-metadata';
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { getQueueToken } from '@nestjs/bullmq';
import { NestFactory } from '@nestjs/core';
import type { Job, Queue } from 'bullmq';
import { DataSource } from 'typeorm';
import { AppModule } from './app.module.js';
import { Entry } from './entry.entity.js';

export async function runJobs(): Promise<void> {
  const app = await NestFactory.createApplicationContext(AppModule, {
    logger: ['warn', 'error'],
    abortOnError: false,
  });
  const queue = (name: string): Queue => app.get(getQueueToken(name), { strict: false });
  try {
    await queue('orders').addBulk([1, 2].map(() => ({ name: 'order', data: { twice: true } })));
    await queue('stuck').add('wait', {});

    const orders = await jobsOf(queue('orders'), 'completed', 2);
    assert.equal(orders.map((job) => job.returnvalue).join(), '1,1');
    await jobsOf(queue('slow'), 'completed', 2);
    const entries = await app.get(DataSource).manager.find(Entry, { order: { id: 'ASC' } });
    assert.equal(
      entries.map((entry) => entry.text).join(),
      'created,locked,a,b,awaited,staged and rerouted',
    );

    const [stuck] = await jobsOf(queue('stuck'), 'failed', 1);
    assert.match(stuck?.failedReason ?? '', /TimeoutContract/);
  } finally {
    await app.close();
  }
}

async function jobsOf(queue: Queue, state: 'completed' | 'failed', count: number): Promise<Job[]> {
  for (let tries = 0; tries < 600; tries++) {
    const jobs = await queue.getJobs(state);
    if (jobs.length >= count) return jobs;
    await sleep(50);
  }
  const failures = (await queue.getFailed()).map((job) => job.stacktrace);
  throw new Error(`"${queue.name}" has not ${state} ${count} jobs.\n${failures.join('\n')}`);
}
