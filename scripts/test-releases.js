// npm run test:releases [-- [release] [pattern]]: runs the public tests and type tests of each
// release, unchanged, against today's build. The pattern is for the paths of specs and tsconfigs.
import assert from 'node:assert/strict';
import {
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join, relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import { EXCEPTIONS } from './release-exceptions.js';
import { extract, RELEASES } from './release.js';
import { attempt, root } from './workspace.js';

const SPEC = /[.-]spec\.ts$/;
// The specs in test/types/messages compile that folder, whose mistakes are deliberate.
const TYPE_TESTS = /^(test\/types(\/merged)?|sample)\/tsconfig[.\w-]*\.json$/;
// These check the repository's layout, need its history, or need packages that it does not install.
const LEFT_OUT = /^test\/(architecture|operations\/rolling-deploy|(package|versions|manual)\/)/;
// These time whole processes, so they run one file at a time.
const RUN_ALONE = /^test\/operations\//;
// These have a race of their own, so they get further tries.
const FLAKY = /fails to start on a database that Redis refuses/;
const FLAKY_RETRIES = 3;
const NO_REDIS = 'The Redis tests were SKIPPED';

const args = process.argv.slice(2);
const releases = RELEASES.includes(args[0]) ? [args.shift()] : RELEASES;
assert.ok(
  args.length <= 1,
  `Give one of ${RELEASES.join(', ')}, a pattern, or both in that order.`,
);
const pattern = new RegExp(args[0] ?? '');
const escape = (text) => text.replace(/[^\w ]/g, '\\$&');

/** A folder with the tests of a release, where the library's name leads to today's build. */
async function prepare(release) {
  const folder = join(root, 'build', 'release-tests', release);
  // Some specs compare what the library prints with the manual of their release.
  extract(release, folder, ['test', 'sample', 'docs', 'tsconfig.json', 'jest.config.js']);
  // A release's own way to choose a port can give one that is taken before its server starts.
  for (const path of ['dist', 'package.json', 'test/support/free-port.ts'])
    cpSync(join(root, path), join(folder, path), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
  const { default: original } = await import(pathToFileURL(join(folder, 'jest.config.js')));
  const otherMappings = Object.entries(original.moduleNameMapper).filter(
    ([name]) => !name.includes('nestjs-typed-events'),
  );
  const config = {
    ...original,
    maxWorkers: '100%',
    modulePathIgnorePatterns: ['<rootDir>/dist/cjs/package.json', '<rootDir>/test/package'],
    moduleNameMapper: {
      '^nestjs-typed-events$': '<rootDir>/dist/esm/nest/index.js',
      '^nestjs-typed-events/(\\w+)$': '<rootDir>/dist/esm/$1/index.js',
      ...Object.fromEntries(otherMappings),
    },
  };
  writeFileSync(join(folder, 'jest.json'), JSON.stringify(config));
  return folder;
}

/** Compiles a project. Each error is a failed test, named by its file and line. */
function compile(folder, project) {
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const flags = ['-p', project, '--noEmit', '--pretty', 'false'];
  const { status, output } = attempt(folder, process.execPath, tsc, ...flags);
  if (status === 0) return [{ file: project, test: 'compiles' }];
  return output.split(/\n(?=\S)/).map((failure) => {
    const [, path, line] = failure.match(/^(.+?)\((\d+),\d+\): error/) ?? [];
    return { file: project, test: path ? `${path}:${line}` : 'compiles', failure };
  });
}

/** Runs specs in Jest, and gives each test that ran, with its failure if it has one. */
function runSpecs(folder, specs, ...flags) {
  if (specs.length === 0) return [];
  const report = join(folder, 'report.json');
  rmSync(report, { force: true });
  const jest = ['--experimental-vm-modules', join(root, 'node_modules/jest/bin/jest.js')];
  flags.push('--config', 'jest.json', '--json', '--outputFile', report, '--runTestsByPath');
  const { status, output } = attempt(folder, process.execPath, ...jest, ...flags, ...specs);
  assert.ok(existsSync(report), `Jest did not finish:\n${output}`);
  const { testResults } = JSON.parse(readFileSync(report, 'utf8'));
  assert.equal(testResults.length, specs.length, `Jest passed over some specs:\n${output}`);
  if (output.includes(NO_REDIS)) console.log(`${NO_REDIS}: there is no redis-server on the PATH.`);
  const results = testResults.flatMap(({ name, message, assertionResults }) => {
    const file = relative(folder, name);
    const tests = assertionResults
      .filter((test) => test.status === 'passed' || test.status === 'failed')
      .map((test) => ({ file, test: test.fullName, failure: test.failureMessages[0] }));
    const brokeOutsideTests = message.includes('Test suite failed to run');
    return brokeOutsideTests ? [...tests, { file, test: 'runs', failure: message }] : tests;
  });
  assert.ok(status === 0 || results.some(({ failure }) => failure), `Jest failed:\n${output}`);
  return results;
}

/** The result of a test, or of its retries if it is known to be flaky. */
function retryIfFlaky(folder, firstResult) {
  const { file, test } = firstResult;
  let result = firstResult;
  for (let retry = 0; retry < FLAKY_RETRIES && result.failure && FLAKY.test(test); retry++) {
    console.log(`Retrying: ${file}: ${test}`);
    [result] = runSpecs(folder, [file], '-t', `^${escape(test)}$`, '--runInBand');
  }
  return result;
}

/** Each failure that is no exception, and each exception that did not fail as it says. */
function problemsOf(results, exceptions) {
  const excuses = (exception, { file, test, failure }) =>
    exception.file === file && exception.test === test && failure?.match(exception.failsWith);
  return [
    ...results
      .filter((result) => result.failure && !exceptions.some((one) => excuses(one, result)))
      .map(({ file, test, failure }) => `FAILED: ${file}: ${test}\n${failure.slice(0, 4000)}`),
    ...exceptions
      .filter((exception) => !results.some((result) => excuses(exception, result)))
      .map(({ file, test }) => `STALE in scripts/release-exceptions.js: ${file}: ${test}`),
  ];
}

// Failures are matched as plain text.
delete process.env.FORCE_COLOR;
let hasRun = false;
for (const release of releases) {
  const folder = await prepare(release);
  const paths = ['test', 'sample']
    .flatMap((top) =>
      readdirSync(join(folder, top), { recursive: true }).map((path) => `${top}/${path}`),
    )
    .filter((path) => pattern.test(path) && !LEFT_OUT.test(path));
  const exceptions = EXCEPTIONS.filter(
    (exception) => exception.releases.includes(release) && pattern.test(exception.file),
  );
  const specs = paths.filter((path) => SPEC.test(path));
  const alone = specs.filter((path) => RUN_ALONE.test(path));
  const together = specs.filter((path) => !RUN_ALONE.test(path));
  const excepted = specs.filter((path) => exceptions.some(({ file }) => file === path));
  // An exception runs apart from the other tests, which its failure could leave in a mess.
  const titles = `(${exceptions.map(({ test }) => escape(test)).join('|')})$`;
  const results = [
    ...paths.filter((path) => TYPE_TESTS.test(path)).flatMap((path) => compile(folder, path)),
    ...runSpecs(folder, together, '-t', `^(?!${titles})`),
    ...runSpecs(folder, alone, '-t', `^(?!${titles})`, '--runInBand'),
    ...runSpecs(folder, excepted, '-t', `^${titles}`, '--runInBand'),
  ].map((result) => retryIfFlaky(folder, result));
  const problems = problemsOf(results, exceptions);
  for (const problem of problems) console.log(`${problem}\n`);
  const verdict = problems.length > 0 ? 'FAILED' : 'ok';
  console.log(`${verdict}: ${release}, ${results.length} tests, ${exceptions.length} exceptions`);
  if (problems.length > 0) process.exitCode = 1;
  hasRun ||= results.length > 0;
}
assert.ok(hasRun, `No test ran for the pattern ${pattern}.`);
