import { readFileSync } from 'node:fs';

type Versions = Record<string, string>;

/** An application that a user might have. */
export interface Stack {
  name: string;
  type: 'module' | 'commonjs';
  /** How the library is installed. */
  from: 'tarball' | 'git';
  compilerOptions: Record<string, unknown>;
  dependencies: Versions;
}

const manifest = JSON.parse(readFileSync('package.json', 'utf8')) as {
  peerDependencies: Versions;
  devDependencies: Versions;
};

const peers = Object.keys(manifest.peerDependencies);
const others = ['@nestjs/testing', '@nestjs/typeorm', '@types/node', 'ioredis', 'typescript'];

const current = Object.fromEntries(
  [...peers, ...others].map((name) => [name, manifest.devDependencies[name] ?? '*']),
);

/** Read from the peer ranges, so that they cannot promise more than is tested. */
function lowestPeers(major: 'older' | 'newer'): Versions {
  const lowest = Object.fromEntries(
    Object.entries(manifest.peerDependencies).map(([name, range]) => [
      name,
      range.match(/\d+\.\d+\.\d+/g)?.at(major === 'older' ? 0 : -1) ?? range,
    ]),
  );
  // These releases of TypeORM accept no later ioredis.
  return { ...lowest, '@nestjs/testing': lowest['@nestjs/core'] ?? '*', ioredis: '^5.0.4' };
}

const jest = { jest: '^29.7.0', 'ts-jest': '^29.2.0', '@types/jest': '^29.5.0' };

export const stacks: Stack[] = [
  {
    name: 'current',
    type: 'module',
    from: 'tarball',
    compilerOptions: { module: 'NodeNext' },
    dependencies: current,
  },
  {
    name: 'current-lowest',
    type: 'module',
    from: 'tarball',
    compilerOptions: { module: 'NodeNext' },
    dependencies: { ...current, ...lowestPeers('newer'), '@nestjs/typeorm': '12.0.0' },
  },
  {
    name: 'previous',
    type: 'commonjs',
    from: 'git',
    compilerOptions: { module: 'NodeNext', isolatedModules: true },
    dependencies: {
      '@nestjs/bullmq': '^11.0.0',
      '@nestjs/common': '^11.0.0',
      '@nestjs/core': '^11.0.0',
      '@nestjs/testing': '^11.0.0',
      '@nestjs/typeorm': '^11.0.0',
      '@types/node': '^20.19.0',
      bullmq: '^5.0.0',
      pg: '^8.0.0',
      'reflect-metadata': '^0.2.0',
      rxjs: '^7.0.0',
      typeorm: '^0.3.0',
      typescript: '^5.7.0',
      ...jest,
    },
  },
  {
    name: 'previous-lowest',
    type: 'commonjs',
    from: 'tarball',
    // This implies the old module resolution, which ignores `exports`.
    compilerOptions: { module: 'CommonJS' },
    dependencies: {
      ...lowestPeers('older'),
      '@nestjs/typeorm': '11.0.0',
      '@types/node': '^20.19.0',
      typescript: '~5.7.0',
    },
  },
];
