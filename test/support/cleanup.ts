import { within } from './waiting.js';

type Task = () => unknown;

const scopes: Task[][] = [];

/**
 * Runs `task` after the current test, or after the file when called from `beforeAll`, last in first
 * out. Outside Jest it does nothing, and the caller closes what it opened.
 */
export function onCleanup(task: Task): void {
  scopes.at(-1)?.push(task);
}

export function openScope(): void {
  scopes.push([]);
}

export async function closeScope(): Promise<void> {
  const errors: unknown[] = [];
  for (const task of scopes.pop()?.reverse() ?? []) {
    try {
      await within(20_000, 'a cleanup', Promise.resolve().then(task));
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors[0];
}
