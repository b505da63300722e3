import type { Fence } from '../common/fence.js';

/** One caller's patience: until a deadline, unless its signal aborts or its fence closes first. */
export class Wait {
  readonly startedAt = performance.now();

  constructor(
    readonly milliseconds: number,
    readonly fence?: Fence,
    private readonly signal?: AbortSignal,
    /** The transaction that the caller is in. */
    readonly owner?: object,
  ) {}

  get elapsed(): number {
    return performance.now() - this.startedAt;
  }

  get remaining(): number {
    return this.milliseconds - this.elapsed;
  }

  throwIfCancelled(): void {
    this.fence?.throwIfClosed();
    this.signal?.throwIfAborted();
  }

  /**
   * Resolves to what `subscribe` is woken with, or to false after `limit` or at the deadline.
   * What `subscribe` returns is called in the same tick as the end, so nothing is handed to a
   * caller who has left.
   */
  until(
    subscribe: (wake: (value: boolean) => void) => () => void,
    limit = Infinity,
  ): Promise<boolean> {
    const { fence, signal } = this;
    return new Promise((resolve, reject) => {
      this.throwIfCancelled();
      const end = (): void => {
        clearTimeout(timer);
        stopListening?.();
        signal?.removeEventListener('abort', onAbort);
        unsubscribe();
      };
      const wake = (value: boolean): void => {
        resolve(value);
        end();
      };
      const cancel = (reason: unknown): void => {
        reject(reason);
        end();
      };
      const onAbort = (): void => cancel(signal?.reason);
      const timer = setTimeout(
        wake,
        Math.max(1, Math.ceil(Math.min(limit, this.remaining))),
        false,
      );
      const stopListening = fence?.onClose(cancel);
      signal?.addEventListener('abort', onAbort);
      const unsubscribe = subscribe(wake);
    });
  }
}
