import { Inject, Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { describeError, toError } from '../common/errors.js';
import { JOB_CONTRACTS_OPTIONS } from '../common/option-checks.js';
import { settlesWithin } from '../common/waiting.js';
import { Database } from '../schema/database.js';
import { send } from '../schema/statement.js';
import { type LockKey, resolveKey } from './lock-key.js';
import { checkLockOptions, type LockOptions, type LockSettings } from './lock-options.js';
import { TransactionPoolerError } from './lock.errors.js';
import { databaseIdentity, type Query } from './lock.store.js';
import { LockTable } from './session/lock-table.js';
import { primaryConfig } from './session/own-client.js';
import { ping } from './session/session.store.js';

const STATUS_TIMEOUT_MS = 2000;

export interface SessionLock {
  /** Never rejects. */
  release(): Promise<void>;
}

export interface SessionLockStatus {
  /** Connected, or behind a transaction pooler in an application that takes no session locks. */
  healthy: boolean;
  /** Whether the lock connection answered just now. */
  connected: boolean;
  /** The session locks that this application holds. */
  held: number;
  /** Why it is not connected; else what last cost a lock or a connection attempt. */
  lastError?: string;
}

/** The lock connection, and the plainest lock on it: the one that the library itself uses. */
@Injectable()
export class SessionLocks implements OnApplicationShutdown {
  readonly settings: LockSettings;
  readonly table: LockTable;
  /** Whether the application has shown that it depends on session locks. */
  isNeeded = false;
  private isOnDataSource: boolean | undefined;

  constructor(
    @Inject(JOB_CONTRACTS_OPTIONS) options: { locks?: LockOptions },
    private readonly database: Database,
  ) {
    const { connection, sessionTimeout } = (this.settings = checkLockOptions(options.locks));
    this.table = new LockTable(() => connection ?? primaryConfig(database), sessionTimeout);
    this.isOnDataSource = connection ? undefined : true;
  }

  /** Exclusive, not re-entrant, tied to no transaction or fence, and silent. */
  async tryHold(key: LockKey, onLost: (error: Error) => void): Promise<SessionLock | null> {
    const hold = await this.table.acquire(resolveKey(key, this.database), false, onLost);
    return hold && { release: () => this.table.release(hold) };
  }

  /** Throws unless session locks work. For the boot of an application that depends on them. */
  async verify(): Promise<void> {
    this.isNeeded = true;
    try {
      await this.table.use(ping);
    } catch (error) {
      if (error instanceof TransactionPoolerError) throw error;
      const option = this.settings.connection ? 'locks.connection' : 'dataSource';
      throw new Error(
        `The connection for session locks could not be opened (${describeError(error)}). ` +
          `Check the option ${option}, and that Postgres has a connection to spare.`,
        { cause: error },
      );
    }
  }

  /** Asks Postgres, connecting if need be. Never rejects. */
  async status(timeout = STATUS_TIMEOUT_MS): Promise<SessionLockStatus> {
    const answer = this.table.use(ping).then(() => undefined, toError);
    const failure = (await settlesWithin(answer, timeout))
      ? await answer
      : new Error(`The lock connection did not answer within ${timeout} ms.`);
    const error = failure ?? this.table.lastError;
    return {
      healthy: !failure || (failure instanceof TransactionPoolerError && !this.isNeeded),
      connected: !failure,
      held: this.table.holds.size,
      ...(error && { lastError: describeError(error) }),
    };
  }

  /** Reads on the lock connection, and so from the database that session locks live in. */
  readonly query: Query = async <Row>(statement: Parameters<Query>[0]) =>
    (await this.table.use((client) => send(client, statement))).rows as Row[];

  /** Whether session locks and transaction locks meet. `query` reaches the data source. */
  async sharesDatabase(query: Query): Promise<boolean> {
    return (this.isOnDataSource ??=
      (await databaseIdentity(query)) === (await databaseIdentity(this.query)));
  }

  onApplicationShutdown(): Promise<void> {
    return this.table.close();
  }
}
