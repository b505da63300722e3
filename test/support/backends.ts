import { findProgram } from './find-program.js';

/** Where BullMQ keeps its queues. */
export type Backend = 'redis' | 'postgres';

export const backends: Backend[] = process.env.TEST_REDIS_URL
  ? ['redis', 'postgres']
  : ['postgres'];

/** For tests to which the backend makes no difference. */
export const defaultBackend: Backend = backends[0] ?? 'postgres';

export function describeEachBackend(title: string, tests: (backend: Backend) => void): void {
  for (const backend of backends) describe(`${title} (${backend})`, () => tests(backend));
}

/** Tests that need a program which not every machine has. The run names what it left out. */
export function describeWith(
  program: 'redis-server' | 'pgbouncer' | 'chromium',
  title: string,
  tests: () => void,
): void {
  if (findProgram(program)) return describe(title, tests);
  // Jest fails a file that has no test at all.
  it(`leaves out "${title}", since ${program} is missing and not required`, () => {
    expect(process.env.REQUIRE_ALL_SERVERS).not.toBe('1');
  });
}
