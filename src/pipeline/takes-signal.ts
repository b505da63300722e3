const AT_MOST_TWO_PLAIN_PARAMETERS = /^[\w\s$]*\(\s*[\w$]*\s*(,\s*[\w$]*\s*)?\)/;
const MAY_HIDE_A_THIRD = /\barguments\b|\[native code\]/;

/**
 * False only if the method certainly cannot see a third argument. On Node 20 an AbortSignal costs
 * more than the rest of the pipeline, so it is made only for those that can. `length` would not
 * do: it leaves out defaults, and the rest parameter of a decorator's wrapper.
 */
export function takesSignal(method: (...args: never[]) => unknown): boolean {
  const source = Function.prototype.toString.call(method);
  return !AT_MOST_TWO_PLAIN_PARAMETERS.test(source) || MAY_HIDE_A_THIRD.test(source);
}
