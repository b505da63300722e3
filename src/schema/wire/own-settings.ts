import type pg from 'pg';
import { MAX_TIMER_MS } from '../../support/duration.js';
import type { StatementCache } from './statement-cache.js';
import type { LeadingStatement } from './statement.js';

/** How a connection of the pool was set up at boot, when it could reach the module's tables. */
export interface Baseline {
  readonly role: string;
  readonly sessionUser: string;
  readonly clientEncoding: string;
  readonly cache: StatementCache;
}

/** A shorter timeout is meant for the application's statements. It gives way; none stays none. */
const LEAST_TIMEOUT_MS = 60_000;

const isShort = (name: string): string =>
  `current_setting('${name}')::interval BETWEEN '1ms' AND $3::text::interval`;
const atLeast = (name: string): string =>
  `CASE WHEN ${isShort(name)} THEN $3 ELSE current_setting('${name}') END`;

/**
 * What decides whether a statement is allowed, and how its values are read. The search path is not
 * among them: the module's names are qualified, and a user's trigger on its tables may need it.
 */
const FOR_WRITING = {
  session_authorization: '$4',
  role: `coalesce($1, current_setting('role'))`,
  client_encoding: `coalesce($2, current_setting('client_encoding'))`,
  array_nulls: `'on'`,
  statement_timeout: atLeast('statement_timeout'),
  lock_timeout: atLeast('lock_timeout'),
};
/** What decides how times and fractions are sent. A guest must return neither. */
const FOR_READING = { DateStyle: `'ISO'`, extra_float_digits: `'3'` };

/** Seldom true, and looking costs a fraction of setting. */
const DIFFER_FOR_WRITING = `session_user <> $4::text OR current_setting('role') <> $1
  OR current_setting('client_encoding') <> $2 OR current_setting('array_nulls') <> 'on'
  OR ${isShort('statement_timeout')} OR ${isShort('lock_timeout')}`;
const DIFFER_FOR_READING = `current_setting('DateStyle') NOT LIKE 'ISO%'
  OR current_setting('extra_float_digits')::int < 1`;

/** Setting the session's user resets the role even if it is the same, so that is not done in vain. */
const set = ([name, value]: [string, string]): string =>
  name === 'session_authorization'
    ? `CASE WHEN session_user <> ${value}::text THEN set_config('${name}', ${value}, true) END`
    : `set_config('${name}', ${value}, true)`;
/** Postgres compiles a select list at every execution, but a list of rows only when it reads them. */
const setEach = (settings: [string, string][], condition: string): string =>
  `SELECT * FROM (VALUES (ARRAY[${settings.map(set).join(', ')}]), (NULL)) AS lazily WHERE ${condition}`;

const NAMES = Object.keys(FOR_WRITING);
const SET_ALL = setEach(
  Object.entries({ ...FOR_WRITING, ...FOR_READING }),
  `${DIFFER_FOR_WRITING} OR ${DIFFER_FOR_READING}`,
);
const SAVE_AND_SET = setEach(
  [
    ...NAMES.map((name): [string, string] => [
      `job_contracts.${name}`,
      `current_setting('${name}')`,
    ]),
    ...Object.entries(FOR_WRITING),
  ],
  DIFFER_FOR_WRITING,
);
// The saved role is empty unless there is something to restore.
const RESTORE = setEach(
  [
    ...NAMES.map((name): [string, string] => [name, `current_setting('job_contracts.${name}')`]),
    ['job_contracts.role', `''`],
  ],
  `current_setting('job_contracts.role', true) <> ''`,
);
// It ends with the transaction. SET TRANSACTION would warn that no BEGIN came before it.
const READ_COMMITTED: LeadingStatement = { text: `SET transaction_isolation = 'read committed'` };

const baselines = new WeakMap<pg.Pool | pg.ClientBase, Baseline>();

/** Applies to every connection that the pool lends from now on. */
export function setBaseline(pool: pg.Pool, baseline: Baseline): void {
  if (!baselines.has(pool)) {
    pool.on('acquire', (client) => baselines.set(client, baselines.get(pool) as Baseline));
  }
  baselines.set(pool, baseline);
}

/** The statements that keep an application's settings from the module's, within one round trip. */
export class OwnSettings {
  private readonly baseline: Baseline | undefined;
  private readonly leastTimeout: number;

  constructor(
    private readonly client: pg.ClientBase,
    waitsFor = 0,
  ) {
    this.baseline = baselines.get(client);
    this.leastTimeout = Math.min(LEAST_TIMEOUT_MS + Math.ceil(waitsFor), MAX_TIMER_MS);
  }

  /** They open a transaction of the module's own, and last until its end. */
  get opening(): LeadingStatement[] {
    return [READ_COMMITTED, this.setting(SET_ALL)];
  }

  /** Inside someone else's transaction. After a failure, the rollback undoes it. */
  get enter(): LeadingStatement {
    return this.setting(SAVE_AND_SET);
  }

  get leave(): LeadingStatement {
    return { text: RESTORE, cache: this.baseline?.cache };
  }

  /** In place of pg's `query_timeout`, if the application's pool has one. */
  get queryTimeout(): number | undefined {
    const { connectionParameters } = this.client as { connectionParameters?: pg.ClientConfig };
    const timeout = this.baseline && connectionParameters?.query_timeout;
    return timeout ? Math.max(timeout, this.leastTimeout) : undefined;
  }

  private setting(text: string): LeadingStatement {
    const { role = null, sessionUser = null, clientEncoding = null, cache } = this.baseline ?? {};
    return { text, values: [role, clientEncoding, `${this.leastTimeout}ms`, sessionUser], cache };
  }
}
