import type pg from 'pg';
import type { DataSource, QueryRunner } from 'typeorm';
import {
  isSingle,
  type LeadingStatement,
  send,
  sendTogether,
  type Statement,
} from '../schema/statement.js';
import type { Ambient } from './ambient.js';
import { discard } from './cancel-statement.js';
import { callSafely, type TransactionOutcome } from './end-listeners.js';
import { TransactionAbortedError } from './transaction.errors.js';

type TransactionEvent = `${'Before' | 'After'}Transaction${'Start' | 'Commit' | 'Rollback'}`;

const COMMIT: Statement = { text: 'COMMIT' };
const MAX_DEFERRED = 16;
const NO_ANSWER: pg.QueryResult = { command: '', rowCount: null, oid: 0, fields: [], rows: [] };
const SUBSCRIBER_METHODS = [
  'beforeTransactionStart',
  'afterTransactionStart',
  'beforeTransactionCommit',
  'afterTransactionCommit',
  'beforeTransactionRollback',
  'afterTransactionRollback',
] as const;

/** The connection of an ambient transaction, as TypeORM's pool, logger and subscribers see it. */
export class PooledConnection {
  hasSubscribers: boolean;
  /** They go ahead of whatever is sent next, so their order and their savepoint stay as they are. */
  private readonly deferred: LeadingStatement[] = [];

  constructor(
    private readonly ambient: Ambient,
    private readonly dataSource: DataSource,
    /** A plain runner, which holds the connection and is what subscribers get. */
    private readonly holder: QueryRunner,
    readonly client: pg.ClientBase,
  ) {
    this.hasSubscribers = dataSource.subscribers.some((subscriber) =>
      SUBSCRIBER_METHODS.some((method) => method in subscriber),
    );
    // Or a subscriber's `save` would open, and commit, a transaction of its own on this connection.
    Object.assign(holder, { isTransactionActive: true, transactionDepth: 1 });
  }

  /** Without values, which hold job data. */
  log(statements: readonly Statement[]): void {
    for (const { text } of statements)
      this.dataSource.logger.logQuery(text, undefined, this.holder);
  }

  announce(event: TransactionEvent): Promise<void> | undefined {
    if (!this.hasSubscribers) return undefined;
    // TypeORM overloads `broadcast` per event; none of these takes an argument.
    const broadcast = (): Promise<void> =>
      this.holder.broadcaster.broadcast(event as 'AfterTransactionStart');
    return this.ambient.afterTransaction(broadcast);
  }

  /** Before COMMIT is sent, a lost connection is a certain rollback. */
  throwIfLost(): void {
    if (!this.holder.isReleased) return;
    throw new Error('The connection to Postgres was lost, so the transaction was rolled back.');
  }

  defer(statement: LeadingStatement): pg.QueryResult {
    this.deferred.push(statement);
    return NO_ANSWER;
  }

  get hasRoom(): boolean {
    return this.deferred.length < MAX_DEFERRED;
  }

  send(statement: Statement): Promise<pg.QueryResult> {
    const { client, deferred } = this;
    if (deferred.length === 0) return send(client, statement);
    if (isSingle(statement)) return sendTogether(client, deferred.splice(0), statement);
    return sendTogether(client, deferred.splice(0), { text: 'SELECT' }).then(() =>
      send(client, statement),
    );
  }

  async commit(last: readonly LeadingStatement[] = []): Promise<void> {
    this.log([...last, COMMIT]);
    const { command } = await sendTogether(
      this.client,
      [...this.deferred.splice(0), ...last],
      COMMIT,
    );
    // Postgres's answer after a failure that we did not see, such as a stream's.
    if (command === 'ROLLBACK') throw new TransactionAbortedError(new Error('no details'));
  }

  /** Rolls back unless the transaction has committed, and gives the connection back. */
  async release(outcome: TransactionOutcome): Promise<void> {
    if (outcome !== 'committed') await this.rollBack();
    if (this.hasSubscribers && outcome !== 'unknown') {
      Object.assign(this.holder, { isTransactionActive: false, transactionDepth: 0 });
      const event = outcome === 'committed' ? 'AfterTransactionCommit' : 'AfterTransactionRollback';
      await callSafely(() => this.announce(event));
    }
    await this.holder.release();
  }

  private async rollBack(): Promise<void> {
    await callSafely(() => this.announce('BeforeTransactionRollback'));
    // TypeORM gives back a connection that has failed, and the pool may have lent it again.
    if (this.holder.isReleased) return;
    this.log([{ text: 'ROLLBACK' }]);
    await this.client.query('ROLLBACK').catch(() => discard(this.client));
  }
}
