import {
  type CarriedTurn,
  type EnvelopedOptions,
  type Turn,
  turnIn,
} from '../../jobs/job-envelope.js';
import { digest } from '../../support/digest.js';
import { checkInteger, checkKeys, checkOneOf, invalidOption } from '../../support/option-checks.js';
import type { NewRow } from '../outbox.store.js';
import type { PartitionOptions } from './partition.types.js';

const MAX_KEY_LENGTH = 1000;
const MAX_CONCURRENCY = 10_000;
/** With these the queue may drop or replace the job, or take another for it. */
const REFUSED_OPTIONS = ['jobId', 'deduplication', 'debounce'];

/** Checks the option `partition` of a job that has these other options, and maybe an id of the user's. */
export function newTurn(partition: unknown, options: object, jobId: unknown): CarriedTurn {
  const refused = REFUSED_OPTIONS.find(
    (option) => (option === 'jobId' ? jobId : Reflect.get(options, option)) !== undefined,
  );
  if (refused) {
    throw new TypeError(
      `It has both partition and ${refused}, with which the queue could drop it when its turn has ` +
        `come. Use uniqueBy against duplicates, and ${refused}: undefined against a default.`,
    );
  }
  const isLong = typeof partition === 'object' && partition !== null;
  const given = (isLong ? partition : { key: partition }) as PartitionOptions;
  checkKeys('partition', given, ['key', 'concurrency', 'onFailure']);
  const { key, concurrency, onFailure } = given;
  const turn: CarriedTurn = { key: checkPartitionKey(key) };
  // Redis would give the job back with another key.
  if (/\p{Surrogate}/u.test(turn.key))
    throw invalidOption('The key of a partition', key, 'text without half a surrogate pair');
  if (concurrency !== undefined)
    turn.concurrency = checkInteger('partition.concurrency', concurrency, 1, MAX_CONCURRENCY);
  if (onFailure !== undefined)
    turn.onFailure = checkOneOf('partition.onFailure', onFailure, ['continue', 'block']);
  return turn;
}

export function checkPartitionKey(key: unknown): string {
  if (Number.isSafeInteger(key)) return String(key);
  if (typeof key === 'string' && key.trim() !== '' && key.length <= MAX_KEY_LENGTH) return key;
  const allowed = `a whole number, or text that is not empty and has up to ${MAX_KEY_LENGTH} characters`;
  throw invalidOption('The key of a partition', key, allowed);
}

/** What the tables know a partition by. */
export function lineOf({ queue, key }: Pick<Turn, 'queue' | 'key'>): string {
  return digest('partition', queue, key);
}

/** Staging asks several times for each row. */
const parsed = new WeakMap<object, EnvelopedOptions>();

/** The options of a row whose job is partitioned, or stands in for one that is. */
export function partitionedOptions(row: Pick<NewRow, 'options'>): EnvelopedOptions | undefined {
  let options = parsed.get(row);
  // Spares all other jobs the parsing.
  if (!options && row.options.includes('"turn":'))
    parsed.set(row, (options = JSON.parse(row.options) as EnvelopedOptions));
  return options?.jobContracts?.turn && options;
}

/** For a row whose options were just written from these. */
export function rememberOptions(row: NewRow, options: EnvelopedOptions): NewRow {
  if (options.jobContracts?.turn) parsed.set(row, options);
  return row;
}

export function turnOf(row: Pick<NewRow, 'queue' | 'options'>): Turn | undefined {
  const envelope = partitionedOptions(row)?.jobContracts;
  return envelope && turnIn(envelope, row.queue);
}
