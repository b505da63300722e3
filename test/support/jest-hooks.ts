import 'reflect-metadata';
import { closeScope, openScope } from './cleanup.js';
import { openAllGates } from './gate.js';

openScope();
beforeEach(openScope);
afterEach(async () => {
  openAllGates();
  await closeScope();
});
afterAll(closeScope);
