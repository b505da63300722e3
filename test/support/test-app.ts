import { getQueueToken } from '@nestjs/bullmq';
import type { Abstract, INestApplicationContext, Type } from '@nestjs/common';
import type { Job, JobsOptions, Queue } from 'bullmq';
import { DataSource } from 'typeorm';
import type { Backend } from './backends.js';
import type { TestDatabase } from './database.js';
import type { LogEntry } from './logs.js';
import { eventually } from './waiting.js';

/** A job as the queue holds it at its end; see `returnvalue`, `failedReason`, `attemptsMade`. */
export type SettledJob = Job & { state: 'completed' | 'failed' };

export interface TestAppParts {
  nest: INestApplicationContext;
  backend: Backend;
  database: TestDatabase;
  redisUrl?: string;
  url?: string;
  logs: LogEntry[];
}

export class TestApp {
  readonly nest: INestApplicationContext;
  readonly backend: Backend;
  readonly database: TestDatabase;
  readonly redisUrl?: string;
  /** Where the application listens, when it was started with `http`. */
  readonly url: string;
  readonly logs: LogEntry[];
  readonly sql: TestDatabase['sql'];
  private closed?: Promise<void>;

  constructor(parts: TestAppParts) {
    this.nest = parts.nest;
    this.backend = parts.backend;
    this.database = parts.database;
    this.redisUrl = parts.redisUrl;
    this.url = parts.url ?? '';
    this.logs = parts.logs;
    this.sql = parts.database.sql;
  }

  get dataSource(): DataSource {
    return this.get(DataSource);
  }

  get<T = any>(token: Type<T> | Abstract<T> | string | symbol): T {
    return this.nest.get(token, { strict: false });
  }

  queue(name: string): Queue {
    return this.get(getQueueToken(name));
  }

  /** Adds a job and waits until it has completed or failed for good. */
  async runJob(queue: string, name: string, data: unknown = {}, opts?: JobsOptions) {
    return this.settled(await this.queue(queue).add(name, data, opts));
  }

  /** Waits until a job, which the queue must keep, has completed or failed for good. */
  settled(job: { queueName: string; id?: string }, options?: { timeout?: number }) {
    const { queueName, id = '' } = job;
    return eventually(async (): Promise<SettledJob> => {
      const state = await this.queue(queueName).getJobState(id);
      if (state === 'completed' || state === 'failed') {
        const found = await this.queue(queueName).getJob(id);
        if (found) return Object.assign(found, { state });
      }
      throw new Error(`Job ${id} of queue "${queueName}" has not settled: it is ${state}.`);
    }, options);
  }

  /** The committed text of every `Note`, oldest first. */
  async notes(): Promise<string[]> {
    const rows = await this.sql<{ text: string }>('SELECT text FROM notes ORDER BY id');
    return rows.map((row) => row.text);
  }

  close(): Promise<void> {
    return (this.closed ??= this.nest.close());
  }
}
