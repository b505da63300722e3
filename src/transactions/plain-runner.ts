import type { Readable } from 'node:stream';
import type pg from 'pg';
import type { QueryRunner } from 'typeorm';
import { sqlState } from '../common/errors.js';
import { send, type Statement } from '../schema/statement.js';
import { type Ambient, READ_ONLY_TRANSACTION } from './ambient.js';
import { discard } from './cancel-statement.js';
import { Lane } from './lane.js';
import type { OpenTransaction } from './open-transaction.js';
import { OwnTransaction } from './own-transaction.js';
import { queryThrough, type RunnerQuery } from './query-through.js';
import { labelStatement } from './transaction-label.js';

type RunnerStream = (...args: unknown[]) => Promise<Readable>;

/** The statements that TypeORM sends for its own transactions. */
const CONTROL = /^(START TRANSACTION|SET TRANSACTION ISO|(RELEASE )?SAVEPOINT|COMMIT$|ROLLBACK)/;

/**
 * Watches a query runner that is outside any ambient transaction. It follows the runner's own
 * transactions and applies the caller's fence and read-only guard; otherwise it stays out of the way.
 */
export class PlainRunner {
  private own: OwnTransaction | undefined;
  private lane: Lane | undefined;

  constructor(
    private readonly ambient: Ambient,
    private readonly runner: QueryRunner,
  ) {
    const { query, stream, release } = runner as unknown as {
      query: RunnerQuery;
      stream: RunnerStream;
      release: () => Promise<void>;
    };
    Object.assign(runner, {
      query: (...args: Parameters<RunnerQuery>) =>
        this.isUnwatched(args[0])
          ? query.apply(runner, args)
          : queryThrough(runner, query, args, (statement) => this.sendForUser(statement)),
      stream: (...args: unknown[]) => this.stream(() => stream.apply(runner, args)),
      release: () => {
        this.own?.abandon();
        return release.call(runner);
      },
    });
  }

  get transaction(): OpenTransaction | undefined {
    return this.own?.isOpen ? this.own : undefined;
  }

  async send(statement: Statement): Promise<pg.QueryResult> {
    this.own?.throwIfAborted();
    this.ambient.fence.get()?.throwIfClosed();
    const client = await this.connect();
    return (this.lane ??= new Lane()).run(async () => {
      if (!this.own?.isOpen) return this.sendAlone(client, statement);
      return this.own.track(this.ambient.guard(client, () => send(client, statement)));
    });
  }

  private isUnwatched(text: string): boolean {
    const { fence, readOnly, onStatement } = this.ambient;
    return !(this.own || CONTROL.test(text) || fence.get() || readOnly.get() || onStatement.get());
  }

  private async sendForUser(statement: Statement): Promise<pg.QueryResult> {
    const { text } = statement;
    if (!CONTROL.test(text)) {
      this.ambient.onStatement.get()?.();
      return this.send(statement);
    }
    if (text.startsWith('START TRANSACTION')) return this.begin(text);
    const { own } = this;
    if (!own) return this.send(statement);
    if (text === 'COMMIT' || text === 'ROLLBACK') {
      if (text === 'COMMIT') this.ambient.fence.get()?.throwIfClosed();
      const result = await (this.lane ??= new Lane()).run(() => own.end(text));
      this.own = undefined;
      return result;
    }
    const result = await this.send(statement);
    own.followSavepoint(text);
    return result;
  }

  private async begin(text: string): Promise<pg.QueryResult> {
    const { ambient } = this;
    const label = ambient.label.get();
    const opening = [text];
    if (ambient.readOnly.get()) opening.push('SET TRANSACTION READ ONLY');
    if (label) opening.push(labelStatement(label).text);
    ambient.fence.get()?.throwIfClosed();
    const client = await this.connect();
    const own = new OwnTransaction(ambient, this.runner, client, (next) => this.send(next));
    this.own = own;
    return this.send({ text: opening.join('; ') });
  }

  /** A read-only statement gets a transaction of its own, so none is open between statements. */
  private sendAlone(client: pg.ClientBase, statement: Statement): Promise<pg.QueryResult> {
    if (!this.ambient.readOnly.get())
      return this.ambient.guard(client, () => send(client, statement));
    return this.ambient.guard(client, async () => {
      await client.query('BEGIN READ ONLY');
      try {
        return await send(client, statement);
      } finally {
        await endReadOnly(client);
      }
    });
  }

  private async stream(open: () => Promise<Readable>): Promise<Readable> {
    this.ambient.fence.get()?.throwIfClosed();
    this.ambient.onStatement.get()?.();
    const onRefused = this.ambient.readOnly.get();
    if (!onRefused) return open();
    if (!this.own?.isOpen) {
      // Nothing tells us in time that a stream is over, so the connection is not lent again.
      const client = await this.connect();
      await client.query('BEGIN READ ONLY');
      this.own = new OwnTransaction(this.ambient, this.runner, client, (next) => this.send(next));
    }
    return (await open()).on('error', (error) => {
      if (sqlState(error) === READ_ONLY_TRANSACTION) onRefused(error);
    });
  }

  private connect(): Promise<pg.ClientBase> {
    return this.runner.connect() as Promise<pg.ClientBase>;
  }
}

/** The guard must never reach the next user of the connection. */
async function endReadOnly(client: pg.ClientBase): Promise<void> {
  await client.query('COMMIT').catch(() => discard(client));
}
