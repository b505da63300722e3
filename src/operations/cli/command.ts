import { type DurationLimits, toMilliseconds } from '../../common/duration.js';
import { invalidOption } from '../../common/option-checks.js';
import type { Database } from '../../schema/database.js';

export interface Flag {
  /** The name of its value in the help. A flag without one is a switch. */
  value?: string;
  help: string;
  /** Whether it may be given several times; the values are joined with commas. */
  repeats?: boolean;
}

export interface Invocation {
  schema: string;
  argument: string;
  text(flag: string): string | undefined;
  has(flag: string): boolean;
}

/** What a command prints: `json` with `--json`, else `lines`. */
export interface Output {
  json: unknown;
  lines: string[];
}

export interface Command {
  name: string;
  argument?: string;
  help: string;
  flags: Record<string, Flag>;
  /** Checks the input and returns the work, so that a typing error shows before any connection. */
  prepare(invocation: Invocation): (connect: () => Promise<Database>) => Promise<Output>;
}

/** Whoever types `--older-than 7` does not mean milliseconds. */
export function ageFlag(
  invocation: Invocation,
  flag: string,
  limits?: DurationLimits,
): number | undefined {
  const text = invocation.text(flag);
  if (text === undefined) return undefined;
  if (!/^\d*\.?\d+\s*(ms|s|m|h|d|w|y)[a-z]*$/i.test(text)) {
    throw invalidOption(`--${flag}`, text, 'a number with a unit, such as 30m, 12h or 7d');
  }
  return toMilliseconds(`--${flag}`, text, limits);
}
