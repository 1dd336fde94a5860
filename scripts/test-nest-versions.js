// Runs the tests that use Nest or Redis on each Nest, watching for open handles.
// They get ioredis 5 here, and 6 in `npm test`.
import assert from 'node:assert/strict';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { nestPackages, root, run, scratch } from './workspace.js';

const TOOLS = [
  '@jest/globals',
  'jest',
  'ts-jest',
  'typescript',
  'supertest',
  'rxjs',
  'fast-check',
  'zod',
  'eventemitter2',
  'sql.js',
  '@sinonjs/fake-timers',
];
/** The lowest version that the peer range allows, and the latest of each major. */
const VERSIONS = ['10.0.0', '10', '11', '12'];
const ON_EACH_MAJOR = [
  'test/nest',
  'test/testing/recorder',
  'test/redis',
  'test/typeorm',
  'test/versions',
  'test/operations/process-end',
  'test/operations/blocked-startup',
  'sample',
];
// Nest 10.0.0 itself cannot inject REQUEST in a lazily loaded module.
const ON_THE_LOWEST = ['test/nest', '-t', '^(?!lazily loaded modules .*scoped handlers)'];
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));

run(root, 'npm', 'run', 'build');
for (const major of process.argv.length > 2 ? process.argv.slice(2) : VERSIONS) {
  const copy = scratch();
  for (const path of ['lib', 'dist', 'test', 'sample', 'tsconfig.json', 'jest.config.js']) {
    cpSync(join(root, path), join(copy, path), { recursive: true });
  }
  const { name, type, exports, scripts, devDependencies } = manifest;
  writeFileSync(
    join(copy, 'package.json'),
    JSON.stringify({ name, type, exports, scripts: { test: scripts.jest } }),
  );
  const tools = TOOLS.map((tool) => `${tool}@${devDependencies[tool]}`);
  run(
    copy,
    'npm',
    'install',
    '--ignore-scripts',
    ...tools,
    // Nest 10.0.0 takes no later one.
    `reflect-metadata@${major === VERSIONS[0] ? '0.1' : '0.2'}`,
    'ioredis@5',
    'typeorm@0.3',
    ...nestPackages(major, 'platform-express', 'platform-fastify', 'microservices', 'typeorm'),
  );

  const output = run(
    copy,
    'npm',
    'test',
    '--',
    '--detectOpenHandles',
    ...(major === VERSIONS[0] ? ON_THE_LOWEST : ON_EACH_MAJOR),
  );
  assert.doesNotMatch(output, /open handle|did not exit/, output);
  const { version } = JSON.parse(
    readFileSync(join(copy, 'node_modules/@nestjs/core/package.json'), 'utf8'),
  );
  console.log(`Nest ${version}: ${output.match(/^Tests: +(.*)/m)[1]}`);
}
