// Builds dist/esm and dist/cjs. Each has its own type declarations.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const manifest = JSON.parse(fs.readFileSync('package.json', 'utf8'));

const run = (...args) => execFileSync(process.execPath, args, { stdio: 'inherit' });

/** devalue is ESM only, and Jest cannot `require` that, so the CommonJS build has its own copy. */
function bundleDevalue() {
  const outfile = 'dist/cjs/vendor/devalue.js';
  const licence = fs.readFileSync('node_modules/devalue/LICENSE', 'utf8');
  const { version } = JSON.parse(fs.readFileSync('node_modules/devalue/package.json', 'utf8'));
  buildSync({
    entryPoints: ['devalue'],
    outfile,
    bundle: true,
    format: 'cjs',
    platform: 'node',
    target: 'node20',
    banner: { js: `/*! devalue ${version}\n\n${licence}*/` },
  });

  for (const name of fs.readdirSync('dist/cjs', { recursive: true })) {
    const file = path.join('dist/cjs', name);
    if (!file.endsWith('.js')) continue;
    const copy = `./${path.relative(path.dirname(file), outfile).replaceAll(path.sep, '/')}`;
    const code = fs.readFileSync(file, 'utf8');
    fs.writeFileSync(file, code.replaceAll('require("devalue")', `require("${copy}")`));
  }
}

// `npm ci` and each `npm pack` build, so a run of checks that changes no source can ask for one.
if (process.env.REUSE_DIST === '1' && fs.existsSync('dist')) process.exit();

fs.rmSync('dist', { recursive: true, force: true });
run('node_modules/@nestjs/cli/bin/nest.js', 'build');
run('node_modules/typescript/bin/tsc', '-p', 'tsconfig.cjs.json');
fs.writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
bundleDevalue();
for (const program of Object.values(manifest.bin ?? {})) fs.chmodSync(program, 0o755);
