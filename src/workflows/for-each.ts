import { quote, show } from '../common/errors.js';
import type { StepRunner } from './step-runner.js';
import type { Entry } from './step.store.js';
import type { WorkflowRun } from './workflow-run.js';
import { WorkflowUsageError } from './workflow.errors.js';
import type { ItemContext, Items, StepContext, StepOptions } from './workflow.types.js';

/** The list is stored in parts, so that the limit on one result does not limit its length. */
const ITEMS_PER_ENTRY = 1000;

export interface Loop<T, R> {
  name: string;
  items: Items<T>;
  fn: (item: T, context: ItemContext) => R | PromiseLike<R>;
  options: StepOptions;
}

/** Stores the list once, then one entry per item, so a retry goes on at the first item without one. */
export async function runLoop<T, R>(
  runner: StepRunner,
  run: WorkflowRun,
  loop: Loop<T, R>,
  recorded: Entry[],
): Promise<R[]> {
  const { name, fn, options } = loop;
  const { results } = run.env;
  const valuesOf = (kind: Entry['kind']): string[] =>
    recorded.filter((entry) => entry.kind === kind).map(({ value }) => value);

  const parts = recorded.length > 0 ? valuesOf('items') : await storeItems(runner, run, loop);
  const items = parts.flatMap((part) => results.decode<T[]>(part));
  const done = valuesOf('item').map((value) => results.decode<R>(value));
  for (let index = done.length; index < items.length; index++) {
    const perform = (context: ItemContext): R | PromiseLike<R> => fn(items[index] as T, context);
    done.push(await runner.runFunction(run, { kind: 'item', name, item: index, options }, perform));
  }
  return done;
}

function storeItems<T, R>(
  runner: StepRunner,
  run: WorkflowRun,
  loop: Loop<T, R>,
): Promise<string[]> {
  const { name, items, options } = loop;
  const perform = async (context: StepContext): Promise<string[]> => {
    const given = typeof items === 'function' ? await items(context) : items;
    if (typeof given === 'string' || typeof given?.[Symbol.iterator] !== 'function') {
      throw new WorkflowUsageError(
        `The items of forEach ${quote(name)} must be an array or another iterable, or a function ` +
          `that gives one, but got ${show(Object.prototype.toString.call(given))}.`,
      );
    }
    const list = [...given];
    const parts: string[] = [];
    for (let start = 0; start === 0 || start < list.length; start += ITEMS_PER_ENTRY) {
      const subject = (): string => `The list of forEach ${quote(name)}, from item ${start},`;
      parts.push(run.env.results.encode(list.slice(start, start + ITEMS_PER_ENTRY), subject));
    }
    return parts;
  };
  return runner.run(run, { kind: 'items', name, options, perform });
}
