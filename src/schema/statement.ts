import pg from 'pg';

export interface Statement {
  readonly text: string;
  readonly values?: readonly unknown[];
}

/** Statements that go ahead of another. Their values are sent as they are, so only text is allowed. */
export interface LeadingStatement extends Statement {
  readonly values?: readonly (string | null)[];
}

/** The hooks of pg's Query, which pg-cursor relies on too, and which its types leave out. */
interface QueryHooks extends pg.Submittable {
  requiresPreparation(): boolean;
  prepare(connection: pg.Connection): void;
  handleDataRow(message: unknown): void;
  handleCommandComplete(message: unknown, connection: pg.Connection): void;
}
type QueryCallback = (error: Error | null, result: pg.QueryResult) => void;
const Query = pg.Query as unknown as new (
  text: string,
  values: unknown,
  callback: QueryCallback,
) => QueryHooks;

/** Writes several statements in one packet. Postgres skips the rest after one that fails. */
class CombinedQuery extends Query {
  private answered = 0;

  constructor(
    private readonly leading: readonly LeadingStatement[],
    last: Statement,
    private readonly onLeadingDone: (() => void) | undefined,
    callback: QueryCallback,
  ) {
    super(last.text, last.values, callback);
  }

  override requiresPreparation(): boolean {
    return true;
  }

  override prepare(connection: pg.Connection): void {
    for (const { text, values = [] } of this.leading) {
      connection.parse({ name: '', text, types: [] }, true);
      connection.bind({ values: [...values] }, true);
      connection.execute({}, true);
    }
    super.prepare(connection);
  }

  override handleDataRow(message: unknown): void {
    if (this.answered === this.leading.length) super.handleDataRow(message);
  }

  override handleCommandComplete(message: unknown, connection: pg.Connection): void {
    if (this.answered === this.leading.length) super.handleCommandComplete(message, connection);
    else if (++this.answered === this.leading.length) this.onLeadingDone?.();
  }
}

export function send(client: pg.ClientBase, statement: Statement): Promise<pg.QueryResult> {
  return client.query(statement.text, statement.values as unknown[] | undefined);
}

/**
 * Sends `leading` and then `last` in one round trip, and resolves to the result of `last`, which
 * must be a single statement. This is how BEGIN and a checkpoint cost no trip of their own.
 */
export async function sendTogether(
  client: pg.ClientBase,
  leading: readonly LeadingStatement[],
  last: Statement,
  onLeadingDone?: () => void,
): Promise<pg.QueryResult> {
  // pg-native has no wire connection to write to.
  if (leading.length === 0 || !('connection' in client)) {
    for (const statement of leading) await send(client, statement);
    onLeadingDone?.();
    return send(client, last);
  }
  return new Promise((resolve, reject) => {
    const settle: QueryCallback = (error, result) => (error ? reject(error) : resolve(result));
    client.query(new CombinedQuery(leading, last, onLeadingDone, settle));
  });
}
