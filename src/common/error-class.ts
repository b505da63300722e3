import { invalidOption } from './option-checks.js';

/** `Error`, or a class that extends it. */
export type ErrorClass = abstract new (...args: never[]) => Error;

export function checkErrorClasses(
  option: string,
  value: ErrorClass | readonly ErrorClass[],
): ErrorClass[] {
  const classes = [value].flat();
  if (classes.every((type) => typeof type === 'function' && type.prototype)) return classes;
  throw invalidOption(option, value, 'an error class or a list of them (is an import circular?)');
}
