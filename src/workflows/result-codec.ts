import { types } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { parse, stringify } from 'devalue';
import { printable, toError } from '../common/errors.js';
import { JOB_CONTRACTS_OPTIONS } from '../common/option-checks.js';
import { Database } from '../schema/database.js';
import { StorableClasses } from './storable-classes.js';
import { UnstorableResultError } from './workflow.errors.js';
import { maxResultBytesOf, type WorkflowOptions } from './workflow.options.js';

const MAX_DEPTH = 500;
const REDUCERS = { Buffer: (item: unknown) => Buffer.isBuffer(item) && [item.toString('base64')] };
const REVIVERS = { Buffer: ([base64]: [string]) => Buffer.from(base64, 'base64') };
/** The commonest result by far. */
const NOTHING = stringify([undefined]);
const BUILT_IN = /^\[object (Date|RegExp|URL|URLSearchParams|ArrayBuffer|\w+Array)\]$/;

/**
 * The stored form, in devalue's format: the value with plain objects in place of instances, then
 * those same objects with the keys of their classes. Unlike a reducer per class, it allows cycles.
 */
type Stored = [value: unknown, ...instances: [classKey: string, instance: object][]];

/** Turns results into text and back, so that a replay gets what the first run got. */
@Injectable()
export class ResultCodec {
  private readonly maxBytes: number;
  private known: StorableClasses | undefined;

  constructor(
    private readonly database: Database,
    @Inject(JOB_CONTRACTS_OPTIONS) options: { workflows?: WorkflowOptions },
  ) {
    this.maxBytes = maxResultBytesOf(options.workflows);
  }

  /** `subject` names the value in an error, as in `The result of step "charge"`. */
  encode(value: unknown, subject: () => string): string {
    if (value === undefined) return NOTHING;
    let text: string;
    try {
      const copier = new PlainCopier(this.classes);
      const stored: Stored = [copier.copy(value), ...copier.instances];
      text = stringify(stored, REDUCERS).replace(/\p{Cs}/gu, escapeCodeUnit);
    } catch (error) {
      throw new UnstorableResultError(
        `${subject()} cannot be stored: ${printable(toError(error).message)}`,
      );
    }
    const bytes = Buffer.byteLength(text);
    if (bytes <= this.maxBytes) return text;
    throw new UnstorableResultError(
      `${subject()} takes ${bytes} bytes, and workflows.maxResultBytes is ${this.maxBytes}. ` +
        'Return an id instead of the data, or raise the option.',
    );
  }

  decode<T>(text: string): T {
    if (text === NOTHING) return undefined as T;
    const [value, ...instances] = parse(text, REVIVERS) as Stored;
    for (const [classKey, instance] of instances) {
      // If its table has been renamed since, the entity keeps its data as a plain object.
      const prototype = this.classes.prototypeOf(classKey);
      if (prototype) Object.setPrototypeOf(instance, prototype);
    }
    return value as T;
  }

  private get classes(): StorableClasses {
    return (this.known ??= new StorableClasses(this.database.dataSource));
  }
}

/** Copies a value with plain objects in place of instances, and refuses what would not come back. */
class PlainCopier {
  readonly instances: [string, object][] = [];
  private readonly copies = new Map<object, unknown>();
  private readonly path: string[] = [];

  constructor(private readonly classes: StorableClasses) {}

  copy(value: unknown): unknown {
    if (typeof value === 'function' || typeof value === 'symbol') this.refuse(`a ${typeof value}`);
    if (typeof value !== 'object' || value === null) return value;
    if (this.copies.has(value)) return this.copies.get(value);
    if (this.path.length >= MAX_DEPTH)
      throw new Error(`it is nested over ${MAX_DEPTH} levels deep.`);
    if (Array.isArray(value)) {
      const copy = this.remember(value, new Array<unknown>(value.length));
      value.forEach((item, index) => (copy[index] = this.copyAt(`[${index}]`, item)));
      return copy;
    }
    if (types.isMap(value)) {
      const copy = this.remember(value, new Map<unknown, unknown>());
      value.forEach((item, key) =>
        copy.set(this.copyAt('.keys()', key), this.copyAt('.values()', item)),
      );
      return copy;
    }
    if (types.isSet(value)) {
      const copy = this.remember(value, new Set<unknown>());
      value.forEach((item) => copy.add(this.copyAt('.values()', item)));
      return copy;
    }
    return BUILT_IN.test(Object.prototype.toString.call(value)) ? value : this.copyObject(value);
  }

  private copyObject(value: object): object {
    const prototype = Object.getPrototypeOf(value) as object | null;
    const copy = this.remember(
      value,
      (prototype ? {} : Object.create(null)) as Record<string, unknown>,
    );
    // Not a comparison with Object.prototype, of which each realm has its own.
    if (prototype && Object.getPrototypeOf(prototype) !== null) {
      const classKey = this.classes.keyOf(prototype);
      if (!classKey) this.refuse(`an instance of ${value.constructor?.name || 'a class'}`);
      this.instances.push([classKey, copy]);
    }
    for (const [key, item] of Object.entries(value)) {
      if (key === '__proto__') this.refuse('an object with the key "__proto__"');
      // Where TypeORM caches a lazy relation's promise.
      if (!key.startsWith('__promise_')) copy[key] = this.copyAt(`.${key}`, item);
    }
    return copy;
  }

  private copyAt(step: string, value: unknown): unknown {
    this.path.push(step);
    const copy = this.copy(value);
    this.path.pop();
    return copy;
  }

  private remember<T>(value: object, copy: T): T {
    this.copies.set(value, copy);
    return copy;
  }

  private refuse(what: string): never {
    throw new Error(
      `result${this.path.join('')} is ${what}. Return plain data or entities, or only the fields that later steps need.`,
    );
  }
}

function escapeCodeUnit(char: string): string {
  return `\\u${char.charCodeAt(0).toString(16)}`;
}
