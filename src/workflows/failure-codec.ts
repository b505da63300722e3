import * as nest from '@nestjs/common';
import { UnrecoverableError } from 'bullmq';
import * as typeorm from 'typeorm';
import type { ErrorClass } from '../common/error-class.js';
import { isError, printable, quote, toError, truncate } from '../common/errors.js';
import { LockNotAcquiredError } from '../locks/index.js';
import { JobRefusedError } from '../outbox/outbox.errors.js';
import { TransactionAbortedError } from '../transactions/transaction.errors.js';
import type { ResultCodec } from './result-codec.js';
import { AwaitedJobFailedError, UnstorableResultError } from './workflow.errors.js';

const MAX_TEXT_LENGTH = 8000;
const MAX_CAUSES = 3;

/** The stored form of an error that a handler caught from a step. */
export interface StoredFailure {
  /** Its class, then that class's parents. */
  classes: string[];
  name: string;
  message: string;
  stack: string | undefined;
  /** Its own fields, as far as they can be stored. */
  fields: Record<string, unknown>;
  /** Those of them that are errors, such as `cause` and `driverError`. */
  causes: Record<string, StoredFailure>;
}

const WELL_KNOWN: ErrorClass[] = [
  ...[
    Error,
    TypeError,
    RangeError,
    SyntaxError,
    ReferenceError,
    AggregateError,
    UnrecoverableError,
  ],
  ...[
    AwaitedJobFailedError,
    UnstorableResultError,
    TransactionAbortedError,
    JobRefusedError,
    LockNotAcquiredError,
  ],
  ...[nest, typeorm].flatMap((exports) => Object.values<unknown>(exports).filter(extendsError)),
];

/** Stores a caught error so that a replay can throw its like, and the handler takes the same path. */
export class FailureCodec {
  private readonly logger = new nest.Logger('WorkflowService');
  private readonly prototypes = new Map<string, object>();

  constructor(
    private readonly results: ResultCodec,
    private readonly processor: string,
    declared: readonly ErrorClass[] = [],
  ) {
    for (const type of [...WELL_KNOWN, ...declared])
      this.prototypes.set(type.name, type.prototype as object);
  }

  encode(thrown: unknown, step: string): string {
    const error = toError(thrown);
    this.learn(error, step);
    const subject = (): string => `The error of step ${quote(step)}`;
    const stored = this.describe(error, MAX_CAUSES);
    return this.results.encode(
      this.canStore(stored) ? stored : { ...stored, fields: {}, causes: {} },
      subject,
    );
  }

  decode(text: string): Error {
    return this.revive(this.results.decode(text));
  }

  private learn({ constructor: type }: Error, step: string): void {
    if (this.prototypes.has(type.name)) return;
    this.prototypes.set(type.name, type.prototype as object);
    const name = printable(type.name);
    this.logger.warn(
      `${this.processor} caught a ${name} from step ${quote(step)}. Another process can replay its ` +
        `name and fields but not its class: if the handler uses instanceof, add @Acidic({ errors: [${name}] }).`,
    );
  }

  private describe(error: Error, depth: number): StoredFailure {
    const stored: StoredFailure = {
      classes: classNamesOf(error),
      name: String(error.name),
      message: truncate(String(error.message), MAX_TEXT_LENGTH),
      stack: error.stack && truncate(error.stack, MAX_TEXT_LENGTH),
      fields: {},
      causes: {},
    };
    // `cause` is not enumerable, and a DOMException inherits its `code`.
    for (const key of new Set([...Object.keys(error), 'cause', 'code'])) {
      const value: unknown = Reflect.get(error, key);
      if (value === undefined || ['name', 'message', 'stack', '__proto__'].includes(key)) continue;
      if (!isError(value)) {
        if (this.canStore(value)) stored.fields[key] = value;
      } else if (depth > 0) stored.causes[key] = this.describe(value, depth - 1);
    }
    return stored;
  }

  private revive({ classes, name, message, stack, fields, causes }: StoredFailure): Error {
    const prototype = classes.map((type) => this.prototypes.get(type)).find(Boolean);
    const error = Object.setPrototypeOf(new Error(), prototype ?? Error.prototype) as Error;
    const revived = Object.entries(causes).map(
      ([key, cause]) => [key, this.revive(cause)] as const,
    );
    for (const [key, value] of [
      ...Object.entries({ ...fields, name, message, stack }),
      ...revived,
    ]) {
      // Defined, not assigned: the class may have a getter of that name.
      const enumerable = key !== 'message' && key !== 'stack';
      Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
    }
    return error;
  }

  private canStore(value: unknown): boolean {
    try {
      this.results.encode(value, String);
      return true;
    } catch {
      return false;
    }
  }
}

function extendsError(value: unknown): value is ErrorClass {
  return typeof value === 'function' && value.prototype instanceof Error;
}

function classNamesOf(instance: object): string[] {
  const prototype = Object.getPrototypeOf(instance) as object | null;
  const name = prototype?.constructor.name;
  return !prototype || !name || name === 'Object' ? [] : [name, ...classNamesOf(prototype)];
}
