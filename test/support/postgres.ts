import * as local from '../../sample-app/local/postgres.js';
import { onCleanup } from './cleanup.js';

/** A Postgres of one's own, for a test that stops or restarts it. */
export async function startPostgres(options?: local.PostgresOptions): Promise<local.LocalPostgres> {
  const postgres = await local.startPostgres(options);
  onCleanup(() => postgres.destroy());
  return postgres;
}
