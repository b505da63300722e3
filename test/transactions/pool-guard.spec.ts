import type pg from 'pg';
import { startApp } from '../support/index.js';

describe('a connection that Postgres ends before its borrower listens', () => {
  it('fails the borrower and not the process', async () => {
    const app = await startApp();
    // The state in which TypeORM gets a client: lent, and with no listener of its own yet.
    const [client, release] = (await app.dataSource.driver.obtainMasterConnection()) as [
      pg.PoolClient,
      (discard: boolean) => void,
    ];
    const { rows } = await client.query('SELECT pg_backend_pid() AS pid');
    const ended = new Promise((resolve) => client.once('end', resolve));

    await app.sql('SELECT pg_terminate_backend($1)', [rows[0].pid]);
    await ended;

    await expect(client.query('SELECT 1')).rejects.toThrow();
    release(true);
    expect(await app.dataSource.query('SELECT 1 AS one')).toEqual([{ one: 1 }]);
  });
});
