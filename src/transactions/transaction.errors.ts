import { describeError } from '../common/errors.js';

/** Work used a transaction after its end: a timer, or a promise that nobody awaited. */
export class TransactionEndedError extends Error {
  override readonly name = 'TransactionEndedError';

  constructor() {
    super(
      'This work started inside a transaction that has ended. Await it before the transaction ' +
        'ends, or run it on its own with TransactionService.outside().',
    );
  }
}

/** A transaction was rolled back although its function returned. `cause` is the reason. */
export class TransactionAbortedError extends Error {
  override readonly name = 'TransactionAbortedError';

  constructor(cause: Error) {
    super(
      `The transaction was rolled back because one of its statements failed (${describeError(cause)}). ` +
        'Catching that error does not revive the transaction: to go on after a statement that ' +
        'may fail, wrap it in TransactionService.run() or dataSource.transaction().',
      { cause },
    );
  }
}
