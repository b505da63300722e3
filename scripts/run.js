// Runs a TypeScript file of this checkout: node scripts/run.js sample-app/demo/main.ts [arguments]
import path from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { toJs, transpileCheckout } from './transpile.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const [entry, ...rest] = process.argv.slice(2);
if (!entry) {
  console.error('Usage: node scripts/run.js <file.ts> [arguments]');
  process.exit(2);
}

const build = transpileCheckout();
const main = path.join(build, toJs(path.relative(root, path.resolve(entry))));
process.env.TRANSPILED_CHECKOUT = build;
process.argv = [process.argv[0], main, ...rest];
process.setSourceMapsEnabled(true);
// In this very process, so that signals and the exit code need no forwarding.
await import(pathToFileURL(main).href);
