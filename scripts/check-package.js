// Packs the library, and checks the tarball's manifest, its types and its public API.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const folder = fs.mkdtempSync(path.join(tmpdir(), 'job-contracts-package-'));
process.once('exit', () => fs.rmSync(folder, { recursive: true, force: true }));

function run(command, ...args) {
  const { status, error } = spawnSync(command, args, { stdio: 'inherit' });
  if (error) throw error;
  if (status !== 0) process.exitCode = 1;
}

run('npm', 'pack', '--loglevel=error', '--pack-destination', folder);
if (process.exitCode) process.exit();
const tarball = path.join(folder, fs.readdirSync(folder)[0]);
run('node_modules/.bin/publint', 'run', tarball, '--strict');
run('node_modules/.bin/attw', tarball, '--no-definitely-typed', '--format', 'table-flipped');
run(process.execPath, 'scripts/api-report.js');
