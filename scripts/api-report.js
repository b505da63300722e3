// Compares the built package's public API with docs/api/. With --update it rewrites the reports.
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const root = fileURLToPath(new URL('..', import.meta.url));
const update = process.argv.includes('--update');
const reportFolder = path.join(root, 'docs/api');
const entryPoints = {
  'nestjs-job-contracts': 'dist/esm/index.d.ts',
  testing: 'dist/esm/testing/index.d.ts',
};

function extract(reportFileName, entryPoint) {
  const compilerOptions = {
    lib: ['ES2023', 'ESNext.Disposable'],
    module: 'NodeNext',
    types: ['node'],
    strict: true,
    skipLibCheck: true,
  };
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: path.join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: path.join(root, entryPoint),
      compiler: { overrideTsconfig: { compilerOptions, files: [entryPoint] } },
      newlineKind: 'lf',
      apiReport: {
        enabled: true,
        reportFileName,
        reportFolder,
        reportTempFolder: path.join(root, '.build/api'),
        // A type that a public signature uses is public, whether or not it is exported.
        includeForgottenExports: true,
      },
      messages: { compilerMessageReporting: { default: { logLevel: 'error' } } },
    },
  });
  return Extractor.invoke(config, { localBuild: update, printApiReportDiff: !update });
}

function linesWithAny(file) {
  const lines = fs.readFileSync(file, 'utf8').split('\n');
  return lines.filter((line) => !/^\s*(\/\/|>)/.test(line) && /(?<!['"])\bany\b/.test(line));
}

fs.mkdirSync(reportFolder, { recursive: true });
for (const [name, entryPoint] of Object.entries(entryPoints)) {
  if (!extract(name, entryPoint).succeeded) {
    console.error(`If this change to ${name} is meant, run "npm run api:update" and commit it.`);
    process.exitCode = 1;
  }
  for (const line of linesWithAny(path.join(root, '.build/api', `${name}.api.md`))) {
    console.error(`The public API of ${name} uses "any": ${line.trim()}`);
    process.exitCode = 1;
  }
}
