import type pg from 'pg';
import type { QueryRunner } from 'typeorm';
import type { Statement } from '../schema/statement.js';
import type { Ambient } from './ambient.js';
import { discard } from './cancel-statement.js';
import {
  type EndListener,
  EndListeners,
  isOutcomeUnknown,
  type TransactionOutcome,
} from './end-listeners.js';
import type { OpenTransaction } from './open-transaction.js';
import { TransactionEndedError } from './transaction.errors.js';

/** A transaction that the user opened through TypeORM, outside any ambient one. */
export class OwnTransaction implements OpenTransaction {
  readonly hasBegun = true;
  isOpen = true;
  private abortedBy: Error | undefined;
  private readonly listeners = new EndListeners();
  /** For each open savepoint, how many listeners there were before it. */
  private readonly savepoints: number[] = [];
  private readonly stopListening: (() => void) | undefined;

  constructor(
    private readonly ambient: Ambient,
    private readonly runner: QueryRunner,
    private readonly client: pg.ClientBase,
    private readonly send: (statement: Statement) => Promise<pg.QueryResult>,
  ) {
    this.stopListening = ambient.fence.get()?.onClose((reason) => this.abort(reason));
  }

  get outermost(): object {
    return this;
  }

  async query<Row>(statement: Statement): Promise<Row[]> {
    this.throwIfEnded();
    return (await this.send(statement)).rows as Row[];
  }

  onEnd(listener: EndListener, order?: 'first'): void {
    this.throwIfEnded();
    this.listeners.add(listener, undefined, order);
  }

  /** Its owner may never come back to roll it back, so the connection is closed under it. */
  abort(reason: Error): void {
    if (!this.isOpen) return;
    this.abortedBy = reason;
    this.close('rolled-back');
    void this.runner.release();
  }

  /** The runner is being released. The pool must not lend its connection on in mid-transaction. */
  abandon(): void {
    if (this.isOpen || this.abortedBy) discard(this.client);
    if (this.isOpen) this.close('rolled-back');
  }

  throwIfAborted(): void {
    if (this.abortedBy) throw this.abortedBy;
  }

  followSavepoint(text: string): void {
    if (text.startsWith('SAVEPOINT')) this.savepoints.push(this.listeners.size);
    else if (text.startsWith('RELEASE')) this.savepoints.pop();
    else if (text.startsWith('ROLLBACK TO')) this.listeners.undoSince(this.savepoints.pop() ?? 0);
  }

  async end(text: 'COMMIT' | 'ROLLBACK'): Promise<pg.QueryResult> {
    this.throwIfAborted();
    // From here on the outcome is Postgres's to decide.
    this.isOpen = false;
    try {
      const result = await this.client.query(text);
      // After a failed statement, Postgres answers COMMIT with ROLLBACK.
      this.close(result.command === 'COMMIT' ? 'committed' : 'rolled-back');
      return result;
    } catch (error) {
      this.close(text === 'COMMIT' && isOutcomeUnknown(error) ? 'unknown' : 'rolled-back');
      throw error;
    }
  }

  private throwIfEnded(): void {
    this.throwIfAborted();
    if (!this.isOpen) throw new TransactionEndedError();
  }

  private close(outcome: TransactionOutcome): void {
    this.isOpen = false;
    this.stopListening?.();
    // Not awaited: the runner still holds its connection, and a callback may need one.
    if (this.listeners.size > 0) {
      void this.ambient.afterTransaction(() => this.listeners.notify(outcome));
    }
  }
}
