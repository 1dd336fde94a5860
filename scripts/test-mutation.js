// Breaks core in many small ways with Stryker, and fails if the tests notice too few of them.
//
//   npm run test:mutation                            the five folders below
//   npm run test:mutation -- transactions            one folder of lib/core
//   npm run test:mutation -- lifecycle/drain.ts      one file
//
// A run reuses the results of the last for unchanged code and tests. Add --force to redo them.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { root, run } from './workspace.js';

const FOLDERS = ['delivery', 'queues', 'flow', 'transactions', 'lifecycle'];
/** Of the Nest tests, those that take core through a startup or a shutdown. */
const NEST_SPECS = [
  'flow',
  'replay',
  'restart',
  'one-close',
  'early-close',
  'shutdown',
  'closing',
  'stages',
  'overlapping',
];
const TOOLS = {
  '@stryker-mutator/core': '9.6.1',
  '@stryker-mutator/mocha-runner': '9.6.1',
  mocha: '^11.7.0',
};

const { values, positionals } = parseArgs({
  options: { force: { type: 'boolean', default: false } },
  allowPositionals: true,
});
const targets = positionals.length > 0 ? positionals : FOLDERS;
for (const target of targets) {
  if (existsSync(join(root, 'lib/core', target))) continue;
  console.error(`There is no lib/core/${target}. Name a folder or a file of lib/core.`);
  process.exit(2);
}

// Inside the checkout, so that Stryker's copy of it finds both these tools and the usual packages.
const home = 'build/mutation';
const folder = join(root, home);
const manifest = JSON.stringify({ private: true, dependencies: TOOLS });
const installed = join(folder, 'installed.json');
if (!existsSync(installed) || readFileSync(installed, 'utf8') !== manifest) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), manifest);
  run(folder, 'npm', 'install', '--no-audit', '--no-fund');
  writeFileSync(installed, manifest);
}

const config = {
  mutate: targets.map((target) => `lib/core/${target}${target.endsWith('.ts') ? '' : '/**/*.ts'}`),
  thresholds: { high: 95, low: 85, break: 85 },
  // Jest loads every test file again for each mutant, and cannot stop at the first failure. Mocha
  // loads them once, and does stop.
  testRunner: 'mocha',
  buildCommand: 'node scripts/mutation/transpile.js',
  mochaOptions: {
    // The crossing test covers nearly everything and is the slowest, so it comes last.
    spec: [
      'test/core/flow/*.spec.js',
      'test/core/*.spec.js',
      'test/typeorm/*.spec.js',
      ...NEST_SPECS.map((name) => `test/nest/${name}.spec.js`),
      'test/core/crossing/*.spec.js',
    ],
  },
  coverageAnalysis: 'perTest',
  ignoreStatic: true,
  disableTypeChecks: false,
  timeoutMS: 3000,
  concurrency: 2,
  ignorePatterns: ['/*', '!/lib', '!/test', '!/scripts', '!/package.json'],
  symlinkNodeModules: false,
  tempDirName: `${home}/sandboxes`,
  cleanTempDir: 'always',
  incremental: true,
  // Stryker scores all that this file holds, so each choice of targets has its own.
  incrementalFile: `${home}/results/${targets.join('+').replaceAll('/', '-')}.json`,
  force: values.force,
  reporters: ['progress', 'clear-text', 'html'],
  clearTextReporter: { reportTests: false, logTests: false },
  htmlReporter: { fileName: `${home}/report.html` },
};
const configFile = join(folder, 'stryker.json');
writeFileSync(configFile, JSON.stringify(config));

const stryker = join(folder, 'node_modules/@stryker-mutator/core/bin/stryker.js');
const { status } = spawnSync(process.execPath, [stryker, 'run', configFile], {
  cwd: root,
  stdio: 'inherit',
  env: { CROSSING_RUNS: '60', ...process.env },
});
process.exitCode = status ?? 1;
