import type { Statement } from '../schema/statement.js';
import type { EndListener } from './end-listeners.js';

/** What other features may do with a transaction, be it ambient or a user's own. */
export interface OpenTransaction {
  /** False while an ambient transaction has sent nothing and holds no connection. */
  readonly hasBegun: boolean;
  /** The same object for every savepoint and manager of one transaction. */
  readonly outermost: object;
  /** Sends a statement of the library's: guarded like the user's, but neither counted nor logged. */
  query<Row>(statement: Statement): Promise<Row[]>;
  /** Called once, when the outermost transaction has ended; with `first`, before any callback. */
  onEnd(listener: EndListener, order?: 'first'): void;
  /** Makes sure that the transaction never commits. */
  abort(reason: Error): void;
}
