import { EventEmitter } from 'node:events';
import { Injectable } from '@nestjs/common';
import { MetadataScanner } from '@nestjs/core';
import { WORKER_PROPERTY } from '../common/processor-metadata.js';
import type { FoundProcessor } from '../pipeline/processor-finder.js';

const WORKER_EVENT_METADATA = 'bullmq:worker_events_metadata';

type Listener = (...details: unknown[]) => unknown;

/** What a processor finds at `this.worker`. It fetches nothing. */
class IdleWorker extends EventEmitter {
  readonly opts = {};

  constructor(readonly name: string) {
    super();
  }

  isRunning = (): boolean => false;
  isPaused = (): boolean => false;
  resume = (): void => undefined;
  pause = (): Promise<void> => Promise.resolve();
  run = this.pause;
  close = this.pause;
  rateLimit = this.pause;
  waitUntilReady = this.pause;
}

/** Gives processors a worker to listen to, as @nestjs/bullmq would. */
@Injectable()
export class IdleWorkers {
  private readonly workers = new Map<FoundProcessor, IdleWorker>();

  attach(processor: FoundProcessor): void {
    // Nest ignores the listeners of a request-scoped processor.
    if (processor.isRequestScoped) return;
    const { instance, queue } = processor;
    const worker = new IdleWorker(queue);
    this.workers.set(processor, worker);
    Reflect.set(instance, WORKER_PROPERTY, worker);
    const prototype = Object.getPrototypeOf(instance) as object;
    for (const name of new MetadataScanner().getAllMethodNames(prototype)) {
      const method = Reflect.get(instance, name) as Listener;
      const event = Reflect.getMetadata(WORKER_EVENT_METADATA, method) as
        { eventName: string } | undefined;
      if (event) worker.on(event.eventName, method.bind(instance));
    }
  }

  /** Unlike BullMQ it awaits the listeners, so that a test can look at what they did. */
  async emit(processor: FoundProcessor, event: string, ...details: unknown[]): Promise<void> {
    const listeners = this.workers.get(processor)?.rawListeners(event) ?? [];
    for (const listener of listeners as Listener[]) await listener(...details);
  }
}
