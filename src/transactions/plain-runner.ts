import type { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type pg from 'pg';
import { type QueryRunner, QueryRunnerAlreadyReleasedError } from 'typeorm';
import type { Fence } from '../common/fence.js';
import { ignore } from '../common/waiting.js';
import { send, type Statement } from '../schema/statement.js';
import type { Ambient } from './ambient.js';
import { cancel, discard } from './cancel-statement.js';
import { cursorStream, logStream, type StreamArguments } from './cursor-stream.js';
import { Lane } from './lane.js';
import { OwnTransaction } from './own-transaction.js';
import { queryThrough, type RunnerQuery } from './query-through.js';
import { labelStatement } from './transaction-label.js';

/** The statements that TypeORM sends for its own transactions. */
const CONTROL =
  /^(START TRANSACTION|SET TRANSACTION ISO[A-Z ]+|(RELEASE |ROLLBACK TO )?SAVEPOINT \w+|COMMIT|ROLLBACK)$/;

/**
 * Watches a query runner that is outside any ambient transaction. It follows the runner's own
 * transactions and applies the caller's fence and read-only guard; otherwise it stays out of the way.
 */
export class PlainRunner {
  private own: OwnTransaction | undefined;
  private lane: Lane | undefined;
  /** That of the work which created the runner, and so has to release it. */
  private readonly fence: Fence | undefined;
  private stopListening: (() => void) | undefined;

  constructor(
    private readonly ambient: Ambient,
    private readonly runner: QueryRunner,
  ) {
    this.fence = ambient.fence.get();
    const { query, stream, release } = runner as unknown as {
      query: RunnerQuery;
      stream: (...args: StreamArguments) => Promise<Readable>;
      release: () => Promise<void>;
    };
    const giveBack = (): Promise<void> => {
      this.stopListening?.();
      this.own?.abandon();
      return release.call(runner);
    };
    Object.assign(runner, {
      query: (...args: Parameters<RunnerQuery>) =>
        this.isUnwatched(args[0])
          ? query.apply(runner, args)
          : queryThrough(runner, query, args, (statement) => this.sendForUser(statement)),
      stream: (...args: StreamArguments) => this.stream(args, () => stream.apply(runner, args)),
      // Behind the statements under way, whose guard must not reach the connection's next user.
      release: () => this.lane?.run(giveBack) ?? giveBack(),
    });
  }

  get transaction(): OwnTransaction | undefined {
    return this.own?.isOpen ? this.own : undefined;
  }

  send(statement: Statement): Promise<pg.QueryResult> {
    return this.inTurn((client) =>
      this.ambient.guard(client, () =>
        this.ambient.readOnly.get() && !this.transaction
          ? sendReadOnly(client, statement)
          : send(client, statement),
      ),
    );
  }

  private inTurn<T>(use: (client: pg.ClientBase) => Promise<T>): Promise<T> {
    // Work that is cut off may never come back to release its runner.
    this.stopListening ??= this.fence?.onClose(() => void this.runner.release());
    return (this.lane ??= new Lane()).run(async () => {
      this.own?.throwIfAborted();
      if (this.runner.isReleased) {
        throw this.fence?.reason ?? new QueryRunnerAlreadyReleasedError();
      }
      return use((await this.runner.connect()) as pg.ClientBase);
    });
  }

  private isUnwatched(text: string): boolean {
    const { fence, readOnly, onStatement } = this.ambient;
    return !(this.own || CONTROL.test(text) || fence.get() || readOnly.get() || onStatement.get());
  }

  private async sendForUser(statement: Statement): Promise<pg.QueryResult> {
    const { text } = statement;
    const own = this.transaction;
    if (text === 'ROLLBACK' && own) return this.end(own, text);
    // Before the wait for a connection, which work that is cut off has no use for.
    this.ambient.fence.get()?.throwIfClosed();
    if (text === 'COMMIT' && own) return this.end(own, text);
    if (text === 'START TRANSACTION' && !own) return this.begin();
    if (!CONTROL.test(text)) {
      this.ambient.onStatement.get()?.();
      return this.send(statement);
    }
    const result = await this.send(statement);
    own?.followSavepoint(text);
    return result;
  }

  private begin(): Promise<pg.QueryResult> {
    const { ambient } = this;
    const label = ambient.label.get();
    const opening = [`START TRANSACTION${ambient.readOnly.get() ? ' READ ONLY' : ''}`];
    if (label) opening.push(labelStatement(label).text);
    return this.inTurn((client) =>
      ambient.guard(client, () => {
        this.own = new OwnTransaction(ambient, this.runner, client, (next) => this.send(next));
        return client.query(opening.join('; '));
      }),
    );
  }

  private async end(own: OwnTransaction, text: 'COMMIT' | 'ROLLBACK'): Promise<pg.QueryResult> {
    const result = await this.inTurn(() => own.end(text));
    if (this.own === own) this.own = undefined;
    return result;
  }

  private async stream(args: StreamArguments, open: () => Promise<Readable>): Promise<Readable> {
    const fence = this.ambient.fence.get();
    fence?.throwIfClosed();
    this.ambient.onStatement.get()?.();
    if (!this.ambient.readOnly.get()) return fence ? this.streamUntil(fence, open) : open();

    logStream(this.runner, args);
    const sendStatement = (statement: Statement): Promise<pg.QueryResult> => this.send(statement);
    if (this.transaction) return cursorStream(sendStatement, args);
    try {
      await this.begin();
    } catch (error) {
      args[3]?.(error as Error);
      throw error;
    }
    const own = this.own as OwnTransaction;
    return cursorStream(sendStatement, args, () => this.end(own, 'ROLLBACK'));
  }

  private async streamUntil(fence: Fence, open: () => Promise<Readable>): Promise<Readable> {
    const client = (await this.runner.connect()) as pg.ClientBase;
    const stream = await open();
    const over = finished(stream).catch(ignore);
    const cutOff = (reason: Error): void => {
      // In the lane, so that the connection is closed before it goes back to the pool.
      void (this.lane ??= new Lane()).run(() => cancel(client, over));
      stream.destroy(reason);
      void this.runner.release();
    };
    if (fence.reason) cutOff(fence.reason);
    else void over.then(fence.onClose(cutOff));
    return stream;
  }
}

/** A transaction for the one statement, so that none is open between statements. */
async function sendReadOnly(client: pg.ClientBase, statement: Statement): Promise<pg.QueryResult> {
  try {
    await client.query('BEGIN READ ONLY');
    return await send(client, statement);
  } finally {
    await client.query('COMMIT').catch(() => discard(client));
  }
}
