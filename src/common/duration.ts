import ms, { type StringValue } from 'ms';
import { invalidOption } from './option-checks.js';

/** Milliseconds, or text such as `'250ms'`, `'5s'`, `'5 Seconds'`, `'1.5h'` or `'5000'`. */
export type Duration = number | string;

/** Node fires a longer timer at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;
const DAY_MS = 86_400_000;
const HUNDRED_YEARS_MS = 100 * 365 * DAY_MS;

export interface DurationLimits {
  min?: number;
  max?: number;
}

/** Whole milliseconds. `option` names the value in the error. */
export function toMilliseconds(
  option: string,
  value: unknown,
  { min = 0, max = HUNDRED_YEARS_MS }: DurationLimits = {},
): number {
  const parsed = typeof value === 'string' ? parse(value) : value;
  if (typeof parsed !== 'number' || Number.isNaN(parsed)) {
    throw invalidOption(option, value, `milliseconds or text such as '250ms', '5s' or '1.5h'`);
  }
  if (parsed < min || parsed > max) {
    // Rounded down, so that the limit named is itself allowed.
    const limit = max >= 2 * DAY_MS ? `${Math.floor(max / DAY_MS)} days` : `${max} ms`;
    throw invalidOption(option, value, `a duration from ${min} ms to ${limit}`);
  }
  // In floating point, 1.1 hours is a hair over 3,960,000 ms.
  return Math.ceil(Number(parsed.toPrecision(15)));
}

function parse(text: string): number | undefined {
  const tidy = text.trim().replace(/\s+/g, ' ');
  return tidy === '' ? undefined : ms(tidy as StringValue);
}
