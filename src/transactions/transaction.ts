import type pg from 'pg';
import type { QueryRunner } from 'typeorm';
import { sqlState, toError } from '../common/errors.js';
import { ignore } from '../common/waiting.js';
import {
  isSingle,
  type LeadingStatement,
  send,
  sendTogether,
  type Statement,
} from '../schema/statement.js';
import type { Ambient } from './ambient.js';
import { discard } from './cancel-statement.js';
import { EndListeners, isOutcomeUnknown, type TransactionOutcome } from './end-listeners.js';
import { type IsolationLevel, isStricter } from './isolation.js';
import { Lane } from './lane.js';
import type { PooledConnection } from './pooled-connection.js';
import { labelStatement, type TransactionLabel } from './transaction-label.js';
import { TransactionAbortedError, TransactionEndedError } from './transaction.errors.js';

/** A record that must commit together with a transaction's work. */
export interface Checkpoint {
  /** They travel in the same packet as COMMIT. */
  statements(): LeadingStatement[];
  /** Used instead when the transaction never began, and so has no connection. */
  commitAlone(): Promise<void>;
}

/** One ambient Postgres transaction. It takes a connection at its first statement, not before. */
export class Transaction {
  readonly listeners = new EndListeners();
  /** TypeORM's `queryRunner.data`, shared by every runner that joins. */
  readonly data: QueryRunner['data'] = {};
  /** The error that has put the transaction into Postgres's aborted state. */
  failure: Error | undefined;
  hasBegun = false;
  hasEnded = false;
  /** Set by a simulated crash: no callback or subscriber hears how the transaction ends. */
  isOrphaned = false;
  /** Set while subscribers hear of the start. Whatever they queued behind it would wait for ever. */
  isAnnouncingStart = false;
  statementsSent = 0;
  savepointsNamed = 0;
  private doom: Error | undefined;
  private connection: PooledConnection | undefined;
  private readonly lane = new Lane();

  constructor(
    readonly ambient: Ambient,
    private readonly connect: (data: QueryRunner['data']) => Promise<PooledConnection>,
    private isolation: IsolationLevel | undefined,
    private readonly label: TransactionLabel | undefined,
  ) {}

  get isIdle(): boolean {
    return this.lane.isIdle;
  }

  /** Postgres fixes the level at the first statement; a weaker one must not pass for a stricter. */
  requireIsolation(level: IsolationLevel | undefined): void {
    if (!level || !isStricter(level, this.isolation)) return;
    if (this.hasBegun) {
      throw new Error(
        `A nested transaction asks for ${level}, but the one around it has begun at a weaker ` +
          'level. Set isolation on the outermost transaction or on the step.',
      );
    }
    this.isolation = level;
  }

  abort(reason: Error): void {
    this.doom ??= reason;
  }

  send(statement: Statement): Promise<pg.QueryResult> {
    this.hasBegun = true;
    return this.lane.run(async () => {
      this.throwIfDoomed();
      const connection = (this.connection ??= await this.connectOrAbort());
      const { client } = connection;
      this.throwIfDoomed();
      if (statement.mayWait && this.canDefer && connection.hasRoom)
        return connection.defer(statement as LeadingStatement);
      try {
        const result = await this.ambient.guard(client, () =>
          this.statementsSent++ === 0 ? this.begin(statement) : connection.send(statement),
        );
        // In the aborted state only a rollback to a savepoint succeeds, and that mends it.
        this.failure = undefined;
        if (isOutsideTransaction(client)) this.abort(endedBySql());
        return result;
      } catch (error) {
        if (sqlState(error)) this.failure ??= error as Error;
        else if (error === this.ambient.fence.get()?.reason) this.abort(error as Error);
        throw error;
      }
    });
  }

  /** The connection itself, once the transaction is open on it: for COPY. */
  get client(): pg.ClientBase | undefined {
    return this.statementsSent > 0 ? this.connection?.client : undefined;
  }

  /** If it throws, the caller need not roll back. */
  async commit(checkpoint?: Checkpoint): Promise<void> {
    if (this.hasEnded) throw this.doom ?? new TransactionEndedError();
    let outcome: TransactionOutcome = 'rolled-back';
    try {
      if (this.connection?.hasSubscribers)
        await this.connection.announce('BeforeTransactionCommit');
      this.hasEnded = true;
      await this.lane.run(async () => {
        this.throwIfAborted();
        this.connection?.throwIfLost();
        try {
          await (this.connection
            ? this.connection.commit(checkpoint?.statements())
            : checkpoint?.commitAlone());
        } catch (error) {
          if (this.connection && isOutcomeUnknown(error)) outcome = 'unknown';
          throw error;
        }
      });
      outcome = 'committed';
    } finally {
      await this.end(outcome);
    }
  }

  throwIfAborted(): void {
    this.throwIfDoomed();
    if (this.failure) throw new TransactionAbortedError(this.failure);
  }

  /** Never throws. Does nothing once the transaction has ended. */
  async rollback(): Promise<void> {
    if (!this.hasEnded) await this.end('rolled-back');
  }

  private async end(outcome: TransactionOutcome): Promise<void> {
    this.hasEnded = true;
    if (outcome !== 'committed') this.abort(new TransactionEndedError());
    if (this.isOrphaned && this.connection) this.connection.hasSubscribers = false;
    if (this.hasBegun || this.connection) {
      const released = this.lane.run(async () => this.connection?.release(outcome)).catch(ignore);
      // Still queueing for the pool: nothing was sent, so there is nothing to wait for.
      if (this.connection) await released;
    }
    if (this.listeners.size > 0 && !this.isOrphaned) {
      await this.ambient.afterTransaction(() => this.listeners.notify(outcome));
    }
  }

  /** Not if the statement is bound to be refused: its own caller should hear of that. */
  private get canDefer(): boolean {
    return this.statementsSent > 0 && !this.failure && !this.ambient.readOnly.get();
  }

  /** Or the statement behind a savepoint that was never set might connect, and run without it. */
  private async connectOrAbort(): Promise<PooledConnection> {
    try {
      return await this.connect(this.data);
    } catch (error) {
      this.abort(toError(error));
      throw error;
    }
  }

  private async begin(first: Statement): Promise<pg.QueryResult> {
    const connection = this.connection as PooledConnection;
    const { client } = connection;
    const isolation = this.isolation ? ` ISOLATION LEVEL ${this.isolation}` : '';
    const access = this.ambient.readOnly.get() ? ' READ ONLY' : '';
    const opening: LeadingStatement[] = [{ text: `BEGIN${isolation}${access}` }];
    if (this.label) opening.push(labelStatement(this.label));
    connection.log(opening);
    let isOpen = false;
    try {
      if (isSingle(first) && !connection.hasSubscribers) {
        return await sendTogether(client, opening, first, () => (isOpen = true));
      }
      this.isAnnouncingStart = true;
      await connection.announce('BeforeTransactionStart');
      await send(client, { text: opening.map(({ text }) => text).join('; ') });
      await connection.announce('AfterTransactionStart');
      this.isAnnouncingStart = false;
      isOpen = true;
      return await send(client, first);
    } catch (error) {
      if (!isOpen) {
        // Were this error caught, the statements after it would each commit on their own.
        this.abort(toError(error));
        discard(client);
      }
      throw error;
    }
  }

  private throwIfDoomed(): void {
    if (this.doom) throw this.doom;
  }
}

export function endedBySql(): Error {
  return new Error(
    'SQL that ends the transaction was sent inside a step or TransactionService.run(). ' +
      'Return to commit, throw to roll back, or use dataSource.transaction() for a part.',
  );
}

/** Older versions of pg do not tell. */
function isOutsideTransaction(client: pg.ClientBase): boolean {
  return (client as { getTransactionStatus?(): unknown }).getTransactionStatus?.() === 'I';
}
