// JavaScript, because Jest cannot load TypeScript as ES modules outside of a test.
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { transpileCheckout } from '../../scripts/transpile.js';

export default async function setUp() {
  const build = transpileCheckout();
  process.env.TRANSPILED_CHECKOUT = build;
  const module = pathToFileURL(path.join(build, 'test/support/shared-servers.js'));
  const { startSharedServers } = await import(module.href);
  globalThis.stopSharedServers = await startSharedServers();
}
