import { Injectable, Logger } from '@nestjs/common';
import { detached } from './ambient-slot.js';
import { describeError } from './errors.js';
import type { JobContractsEventMap } from './events.js';
import { checkFunction, checkOneOf } from './option-checks.js';

type EventName = keyof JobContractsEventMap;
type Listener<Name extends EventName> = (event: JobContractsEventMap[Name]) => unknown;

/** What the module does in this process, as typed events. */
@Injectable()
export class JobContractsEvents {
  private readonly logger = new Logger(JobContractsEvents.name);
  private readonly listeners: { [Name in EventName]: Set<Listener<Name>> } = {
    breach: new Set(),
    step: new Set(),
    run: new Set(),
    lock: new Set(),
    outbox: new Set(),
  };

  /**
   * Subscribes, and returns the function that unsubscribes. A listener runs outside the job's
   * transaction and is not awaited; if it fails, that is logged and harms no job.
   */
  on<Name extends keyof JobContractsEventMap>(
    name: Name,
    listener: (event: JobContractsEventMap[Name]) => unknown,
  ): () => void {
    checkOneOf('The name of an event', name, Object.keys(this.listeners));
    this.listeners[name].add(checkFunction('An event listener', listener));
    return () => void this.listeners[name].delete(listener);
  }

  /** @internal Lets a hot path skip making an event that nobody hears. */
  isHeard(name: EventName): boolean {
    return this.listeners[name].size > 0;
  }

  /** @internal */
  emit<Name extends EventName>(name: Name, event: JobContractsEventMap[Name]): void {
    for (const listener of this.listeners[name]) {
      const report = (error: unknown): void =>
        this.logger.error(`A listener of "${name}" events failed: ${describeError(error)}`);
      try {
        const result = detached(() => listener(event));
        if (result !== undefined) Promise.resolve(result).catch(report);
      } catch (error) {
        report(error);
      }
    }
  }
}
