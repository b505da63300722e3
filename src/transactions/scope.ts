import type pg from 'pg';
import { toError } from '../common/errors.js';
import { ignore, settlesWithin } from '../common/waiting.js';
import type { Statement } from '../schema/statement.js';
import type { EndListener } from './end-listeners.js';
import type { IsolationLevel } from './isolation.js';
import type { OpenTransaction } from './open-transaction.js';
import { TransactionEndedError } from './transaction.errors.js';
import type { Checkpoint, Transaction } from './transaction.js';

const STALL_LIMIT_MS = 30_000;
const NO_WRITE = new Set(['SELECT', 'SHOW', 'SAVEPOINT', 'RELEASE', 'DECLARE', 'FETCH', 'CLOSE']);

/** A savepoint that a query runner opened by hand, and so has no call chain of its own. */
export interface ManualSavepoint {
  readonly sender: object;
  /** Whether someone else has written since, whose work a rollback would silently undo. */
  coversOthers: boolean;
}

/**
 * The part of a transaction that a call chain works in: all of it, or one savepoint. While a
 * savepoint is open its parent's statements wait, or a rollback would take them along.
 */
export class Scope implements OpenTransaction {
  readonly manualSavepoints: Set<ManualSavepoint>;
  private nested: Promise<unknown> | undefined;
  private savepoint: Promise<string> | undefined;
  private state: 'open' | 'released' | 'rolled-back' = 'open';

  constructor(
    readonly transaction: Transaction,
    readonly parent?: Scope,
  ) {
    this.manualSavepoints = parent?.manualSavepoints ?? new Set();
  }

  get hasBegun(): boolean {
    return this.transaction.hasBegun;
  }

  get outermost(): object {
    return this.transaction;
  }

  get isOpen(): boolean {
    return this.state === 'open' && (this.parent?.isOpen ?? !this.transaction.hasEnded);
  }

  get wasRolledBack(): boolean {
    return this.state === 'rolled-back' || (this.parent?.wasRolledBack ?? false);
  }

  isWithin(other: Scope): boolean {
    return this === other || (this.parent?.isWithin(other) ?? false);
  }

  async send(statement: Statement, sender?: object): Promise<pg.QueryResult> {
    while (this.nested) await this.waitForNested(this.nested);
    this.throwIfEnded();
    this.setSavepoint();
    const result = await this.transaction.send(statement);
    if (this.manualSavepoints.size > 0 && !NO_WRITE.has(result.command)) {
      for (const savepoint of this.manualSavepoints) {
        if (savepoint.sender !== sender) savepoint.coversOthers = true;
      }
    }
    return result;
  }

  async query<Row>(statement: Statement): Promise<Row[]> {
    return (await this.send(statement)).rows as Row[];
  }

  onEnd(listener: EndListener, order?: 'first'): void {
    if (!this.isOpen) throw new TransactionEndedError();
    this.transaction.listeners.add(listener, this, order);
  }

  abort(reason: Error): void {
    this.transaction.abort(reason);
  }

  /** Runs `fn` with this scope as the ambient one, until it settles or the caller's fence closes. */
  async enter<T>(fn: () => T | PromiseLike<T>): Promise<T> {
    const { scope, fence } = this.transaction.ambient;
    const run = (): T | PromiseLike<T> => scope.run(() => this, fn);
    return fence.get()?.race(run) ?? run();
  }

  /** Runs `fn` in a savepoint. */
  async nest<T>(fn: (scope: Scope) => T | PromiseLike<T>, isolation?: IsolationLevel): Promise<T> {
    while (this.nested) await this.waitForNested(this.nested);
    this.throwIfEnded();
    this.transaction.requireIsolation(isolation);
    const nested = new Scope(this.transaction, this).runAsSavepoint(fn);
    this.nested = nested.finally(() => (this.nested = undefined));
    return this.nested as Promise<T>;
  }

  /** Commits the whole transaction. If it throws, the caller need not roll back. */
  commit(checkpoint?: Checkpoint): Promise<void> {
    const cutOffBy = this.transaction.ambient.fence.get()?.reason;
    if (cutOffBy) this.abort(cutOffBy);
    if (this.nested || this.manualSavepoints.size > 0) this.abort(unfinishedSavepoint());
    return this.transaction.commit(checkpoint);
  }

  throwIfEnded(): void {
    this.transaction.ambient.fence.get()?.throwIfClosed();
    if (!this.isOpen) throw new TransactionEndedError();
  }

  private async runAsSavepoint<T>(fn: (scope: Scope) => T | PromiseLike<T>): Promise<T> {
    const { transaction } = this;
    try {
      const result = await this.enter(() => fn(this));
      this.throwIfEnded();
      if (this.nested) throw unfinishedSavepoint();
      transaction.throwIfAborted();
      this.state = 'released';
      if (this.savepoint) await transaction.send({ text: `RELEASE ${await this.savepoint}` });
      return result;
    } catch (error) {
      this.state = 'rolled-back';
      // One that could not be set, in an aborted transaction, has nothing to undo.
      const name = await this.savepoint?.catch(ignore);
      if (name && this.parent?.isOpen) {
        await transaction
          .send({ text: `ROLLBACK TO ${name}; RELEASE ${name}` })
          .catch((failure: unknown) => transaction.abort(toError(failure)));
      }
      throw error;
    }
  }

  /** Like the transaction, a savepoint is set at its first statement. */
  private setSavepoint(): void {
    if (!this.parent || this.savepoint) return;
    this.parent.setSavepoint();
    const name = `SAVEPOINT nested_${++this.transaction.savepointsNamed}`;
    this.savepoint = this.transaction.send({ text: name }).then(() => name);
    // If this fails, so does the statement behind it, which has someone to tell.
    this.savepoint.catch(ignore);
  }

  private async waitForNested(nested: Promise<unknown>): Promise<void> {
    const { transaction } = this;
    const sent = transaction.statementsSent;
    if (await settlesWithin(nested, STALL_LIMIT_MS)) return;
    if (transaction.statementsSent !== sent || !transaction.isIdle) return;
    throw new Error(
      `A statement waited ${STALL_LIMIT_MS / 1000} s for a nested transaction that sends nothing. ` +
        'If that one awaits work which started outside it, await the work before opening it.',
    );
  }
}

function unfinishedSavepoint(): Error {
  return new Error(
    'A nested transaction was still open when the one around it ended, so both were rolled back. ' +
      'Await it, or commit it, first.',
  );
}
