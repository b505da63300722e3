import type { Readable } from 'node:stream';
import { type QueryRunner, TransactionNotStartedError } from 'typeorm';
import type pg from 'pg';
import type { Statement } from '../schema/statement.js';
import type { Ambient } from './ambient.js';
import { cursorStream, logStream, type StreamArguments } from './cursor-stream.js';
import type { EndListener } from './end-listeners.js';
import { checkIsolation } from './isolation.js';
import type { OpenTransaction } from './open-transaction.js';
import { queryThrough, type RunnerQuery } from './query-through.js';
import type { ManualSavepoint, Scope } from './scope.js';
import { endedBySql } from './transaction.js';

const ENDS_TRANSACTION =
  /^\s*(commit|end|abort|prepare\s+transaction|rollback(?!\s+((work|transaction)\s+)?to\b))\b/i;

interface NamedSavepoint extends ManualSavepoint {
  readonly name: string;
  readonly listenersBefore: number;
}

/** Turns a fresh query runner into one that works in an ambient transaction. */
export class JoinedRunner implements OpenTransaction {
  private readonly savepoints: NamedSavepoint[] = [];
  private hasStarted = false;

  constructor(
    private readonly ambient: Ambient,
    private readonly home: Scope,
    runner: QueryRunner,
  ) {
    const { query, release } = runner as { query: RunnerQuery; release: () => Promise<void> };
    // One at a time, since Object.assign is slow for what happens at every statement.
    const joined = runner as { -readonly [Key in keyof QueryRunner]: unknown };
    joined.isTransactionActive = true;
    joined.data = home.transaction.data;
    joined.query = (...args: Parameters<RunnerQuery>) =>
      queryThrough(runner, query, args, (statement) => this.sendForUser(statement));
    joined.stream = (...args: StreamArguments) => this.stream(runner, args);
    joined.connect = () => this.connect();
    joined.startTransaction = (isolation?: unknown) => this.openSavepoint(isolation);
    joined.commitTransaction = () => this.keepSavepoint();
    joined.rollbackTransaction = () => this.rollBackSavepoint();
    joined.release = async () => {
      while (this.savepoints.length > 0) await this.rollBackSavepoint();
      await release.call(runner);
    };
  }

  /** A manager from outside a savepoint that is used inside it belongs to the savepoint. */
  get scope(): Scope {
    const current = this.ambient.scope.get()?.();
    return current?.isWithin(this.home) ? current : this.home;
  }

  get hasBegun(): boolean {
    return this.home.hasBegun;
  }

  get outermost(): object {
    return this.home.outermost;
  }

  async query<Row>(statement: Statement): Promise<Row[]> {
    return (await this.scope.send(statement, this)).rows as Row[];
  }

  onEnd(listener: EndListener, order?: 'first'): void {
    this.scope.onEnd(listener, order);
  }

  abort(reason: Error): void {
    this.home.abort(reason);
  }

  private sendForUser(statement: Statement): Promise<pg.QueryResult> {
    if (ENDS_TRANSACTION.test(statement.text)) {
      const error = endedBySql();
      this.abort(error);
      throw error;
    }
    this.ambient.onStatement.get()?.();
    return this.scope.send(statement, this);
  }

  private async stream(runner: QueryRunner, args: StreamArguments): Promise<Readable> {
    this.scope.throwIfEnded();
    this.ambient.onStatement.get()?.();
    logStream(runner, args);
    return cursorStream((statement) => this.scope.send(statement, this), args);
  }

  /** Users send COPY through this. */
  private async connect(): Promise<pg.ClientBase | undefined> {
    // Opens the transaction and waits for its turn.
    await this.query({ text: 'SELECT' });
    return this.home.transaction.client;
  }

  private async openSavepoint(isolation: unknown): Promise<void> {
    const { transaction, manualSavepoints } = this.home;
    transaction.requireIsolation(checkIsolation(isolation));
    const name = `manual_${++transaction.savepointsNamed}`;
    const listenersBefore = transaction.listeners.size;
    const savepoint = { name, listenersBefore, sender: this, coversOthers: false };
    await this.query({ text: `SAVEPOINT ${name}` });
    this.hasStarted = true;
    this.savepoints.push(savepoint);
    manualSavepoints.add(savepoint);
  }

  /** Sends no RELEASE, which would also end the later savepoints of other runners. */
  private async keepSavepoint(): Promise<void> {
    const savepoint = this.savepoints.at(-1);
    if (!savepoint) return;
    // Fails, as a commit should, if a statement has.
    await this.query({ text: 'SELECT' });
    this.savepoints.pop();
    this.home.manualSavepoints.delete(savepoint);
  }

  private async rollBackSavepoint(): Promise<void> {
    const savepoint = this.savepoints.pop();
    // `if (runner.isTransactionActive) rollback` after a commit: here it is always active.
    if (!savepoint && this.hasStarted) return;
    if (!savepoint) throw new TransactionNotStartedError();
    const { transaction, manualSavepoints, isOpen } = this.home;
    manualSavepoints.delete(savepoint);
    if (!isOpen) return;
    await this.query({ text: `ROLLBACK TO SAVEPOINT ${savepoint.name}` });
    transaction.listeners.undoSince(savepoint.listenersBefore);
    if (!savepoint.coversOthers) return;
    this.abort(
      new Error(
        "Rolling back a query runner's transaction also undid writes that were not sent through " +
          'that runner, so the whole transaction fails. Use dataSource.transaction() instead of ' +
          'startTransaction(), or write through runner.manager only.',
      ),
    );
  }
}
