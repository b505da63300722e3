import { setTimeout as sleep } from 'node:timers/promises';

/** Well under a minute, or a `pg_sleep(60)` that ran out would pass for a cancelled one. */
export const DEFAULT_TIMEOUT_MS = 30_000;

/** Repeats `check` until it neither throws nor returns `false`, and returns its value. */
export async function eventually<T>(
  check: () => T | Promise<T>,
  { timeout = DEFAULT_TIMEOUT_MS, interval = 20 } = {},
): Promise<T> {
  const deadline = Date.now() + timeout;
  for (;;) {
    try {
      const value = await check();
      if (value !== false) return value;
      throw new Error(`Still false after ${timeout} ms: ${check.toString()}`);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(interval);
  }
}

/** Settles as `promise` does, or rejects after `timeout` milliseconds. */
export async function within<T>(timeout: number, what: string, promise: Promise<T>): Promise<T> {
  const error = new Error(`Gave up waiting for ${what} after ${timeout} ms.`);
  let timer: NodeJS.Timeout | undefined;
  const expired = new Promise<never>((_, reject) => (timer = setTimeout(reject, timeout, error)));
  try {
    return await Promise.race([promise, expired]);
  } finally {
    clearTimeout(timer);
  }
}
