import ms, { type StringValue } from 'ms';
import { invalidOption } from './option-checks.js';

/** Milliseconds, or text such as `'250ms'`, `'5s'`, `'5 Seconds'`, `'1.5h'` or `'5000'`. */
export type Duration = number | string;

/** Node fires a longer timer at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;
const HUNDRED_YEARS_MS = 100 * 365 * 86_400_000;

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
    throw invalidOption(option, value, `a duration from ${min} ms to ${ms(max, { long: true })}`);
  }
  return Math.ceil(parsed);
}

function parse(text: string): number | undefined {
  const tidy = text.trim().replace(/\s+/g, ' ');
  return tidy === '' ? undefined : ms(tidy as StringValue);
}
