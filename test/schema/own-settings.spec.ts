import { Database } from '../../src/schema/database.js';
import { startApp, type TestApp } from '../support/index.js';

let app: TestApp;
beforeAll(async () => void (app = await startApp({ poolSize: 1 })));
afterEach(() => app.dataSource.query('RESET ALL'));

it.each([
  ['DateStyle', 'German, DMY', 'ISO, DMY'],
  ['extra_float_digits', '0', '3'],
  ['array_nulls', 'off', 'on'],
  ['client_encoding', 'LATIN1', 'UTF8'],
  ['statement_timeout', '5s', '1min'],
  ['lock_timeout', '5s', '1min'],
  ['lock_timeout', '2min', '2min'],
])("reads %s = '%s' as '%s' when no other setting differs", async (name, theirs, ours) => {
  const read = `SELECT current_setting('${name}') AS value`;
  await app.dataSource.query(`SET ${name} = '${theirs}'`);

  expect(await app.get(Database).query(read)).toEqual([{ value: ours }]);
  expect(await app.dataSource.query(read)).toEqual([{ value: theirs }]);
});
