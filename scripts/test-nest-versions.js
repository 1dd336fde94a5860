// Runs the tests that use Nest or a transport on each Nest, watching for open handles.
// They get ioredis 5 here, and 6 in `npm test`. The lowest Nest runs with the lowest of each other peer.
import assert from 'node:assert/strict';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { lowestPeer, nestPackages, root, run, scratch } from './workspace.js';

const TOOLS = [
  '@jest/globals',
  'jest',
  'ts-jest',
  'typescript',
  'supertest',
  'fast-check',
  'zod',
  'eventemitter2',
  'sql.js',
  '@sinonjs/fake-timers',
];
/** The lowest version that the peer range allows, and the latest of each major. */
const VERSIONS = [lowestPeer('@nestjs/core').split('@').at(-1), '10', '11', '12'];
const PEERS = { 'reflect-metadata': '0.2', rxjs: '7', ioredis: '5', pg: '8', typeorm: '0.3' };
const ON_EACH_MAJOR = [
  'test/nest',
  'test/testing/recorder',
  'test/redis',
  'test/transport/nest',
  'test/typeorm',
  'test/versions',
  'test/operations/process-end',
  'test/operations/blocked-startup',
  'sample/test',
];
// Nest 10.0.0 itself cannot inject REQUEST in a lazily loaded module.
const ON_THE_LOWEST = [
  'test/nest',
  'test/core/streams',
  'test/redis',
  'test/transport',
  'test/typeorm',
  'test/operations/cluster',
  '-t',
  '^(?!lazily loaded modules .*scoped handlers)',
];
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
  const peers = Object.entries(PEERS).map(([peer, latest]) =>
    major === VERSIONS[0] ? lowestPeer(peer) : `${peer}@${latest}`,
  );
  run(
    copy,
    'npm',
    'install',
    '--ignore-scripts',
    ...tools,
    ...peers,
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
