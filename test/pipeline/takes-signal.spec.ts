import { takesSignal } from '../../src/pipeline/takes-signal.js';

describe('whether process can see a signal', () => {
  const methodOf = (source: string) => new Function(`return { ${source} }.process`)();

  it.each([
    'process() {}',
    'async process(job) {}',
    'process(job, _token) {}',
    'process: async (job) => f(job, 1, 2)',
  ])('is no for %s', (source) => expect(takesSignal(methodOf(source))).toBe(false));

  it.each([
    'process(job, token, signal) {}',
    `process(job, token = '', signal) {}`,
    'process({ data }, token, signal) {}',
    'process: function (...args) {}',
    'process(job, ...rest) {}',
    'process() { return arguments[2]; }',
    'process: function (job) {}.bind(null)',
    'process: new Proxy(function (job) {}, {})',
  ])('is yes for %s', (source) => expect(takesSignal(methodOf(source))).toBe(true));
});
