import type { CrashPoint } from './testing.types.js';

/** `simulateCrashes` found a fault. Its `cause` is the error of `verify` or of the job. */
export class CrashSimulationError extends Error {
  override readonly name = 'CrashSimulationError';

  constructor(
    message: string,
    /** Where the job was crashed. Undefined if the clean run went wrong. */
    readonly point: CrashPoint | undefined,
    cause?: unknown,
  ) {
    super(message, cause === undefined ? {} : { cause });
  }
}
