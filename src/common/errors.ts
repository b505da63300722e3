import { inspect, types } from 'node:util';

const MAX_ERROR_LENGTH = 4000;
// Control characters, line separators and the marks that reorder text on screen.
const UNPRINTABLE = /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const UNSTORABLE = /[\0\p{Cs}]/gu;

export function isError(value: unknown): value is Error {
  // `instanceof` alone misses errors from another realm, such as Node's own under Jest.
  return value instanceof Error || types.isNativeError(value);
}

/** Anything can be thrown, and BullMQ expects an Error. */
export function toError(thrown: unknown): Error {
  if (isError(thrown)) return thrown;
  const message = typeof thrown === 'string' ? thrown : show(thrown);
  return new Error(message, { cause: thrown });
}

/** Postgres stores neither NUL nor half of a surrogate pair. */
export function storable(text: string): string {
  return text.replace(UNSTORABLE, '\ufffd');
}

export function truncate(text: string, maxLength: number): string {
  return text.length <= maxLength ? text : `${storable(text.slice(0, maxLength - 1))}…`;
}

/** One line that cannot forge a log entry or steer a terminal. */
export function printable(text: string, maxLength = MAX_ERROR_LENGTH): string {
  const escape = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return truncate(text, maxLength).replace(UNPRINTABLE, escape);
}

/** A user's name or key, for a message. */
export function quote(text: string): string {
  return `"${printable(text, 200)}"`;
}

/** Any value, briefly, for a message. Not for job data. */
export function show(value: unknown): string {
  if (typeof value === 'string') return quote(value);
  return printable(inspect(value, { depth: 1, breakLength: Infinity }), 200);
}

/** `Name: message`, safe to log and to store. */
export function describeError(thrown: unknown): string {
  const { name, message } = toError(thrown);
  return printable(`${name}: ${message}`);
}

/** BullMQ's Postgres backend cannot fail a job whose error it cannot store: it stays active. */
export function toStorableError(thrown: unknown): Error {
  const error = toError(thrown);
  for (const field of ['message', 'stack'] as const) {
    const text = error[field];
    if (typeof text !== 'string' || storable(text) === text) continue;
    const value = storable(text);
    const mended = Reflect.defineProperty(error, field, { value, writable: true });
    if (!mended) return Object.assign(new Error(storable(error.message)), { name: error.name });
  }
  return error;
}

/** The SQLSTATE of an error from pg or TypeORM. */
export function sqlState(error: unknown): string | undefined {
  const { code, severity } = (error ?? {}) as { code?: unknown; severity?: unknown };
  return typeof code === 'string' && severity !== undefined ? code : undefined;
}
