import { quote } from '../../common/errors.js';
import type { RunState } from '../../common/events.js';

/** No run has this id. */
export class RunNotFoundError extends Error {
  override readonly name = 'RunNotFoundError';

  constructor(readonly runId: string) {
    super(`There is no run ${quote(runId)}. Check the id; a finished run may have been purged.`);
  }
}

/** The run cannot be retried or cancelled as it stands. Nothing was changed. */
export class RunStateError extends Error {
  override readonly name = 'RunStateError';

  constructor(
    message: string,
    readonly state: RunState,
  ) {
    super(message);
  }
}

/** The run's queue is not registered in this application, or does not answer. */
export class QueueUnavailableError extends Error {
  override readonly name = 'QueueUnavailableError';
}
