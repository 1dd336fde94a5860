// Tries the packed library with real ORMs, WebSocket and observability packages, on real PostgreSQL, MariaDB and Redis.
// They are installed in a throwaway project, so that `npm ci` and `npm test` stay light.
import assert from 'node:assert/strict';
import { cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { lowestPeer, nestPackages, pack, root, run, scratch } from './workspace.js';

const PACKAGES = `
  typescript@~6.0 @types/node@20 reflect-metadata rxjs ioredis@6 pg@8 @types/pg@8 mysql2@3 sql.js@1 @types/sql.js@1
  typeorm@1 prisma@7 @prisma/client@7 @prisma/adapter-pg@7 kysely@0.28 knex@3 drizzle-orm@0.45
  typeorm-old@npm:typeorm@0.3 typeorm-transactional@0.5 @mikro-orm/core@6.6.17 @mikro-orm/postgresql@6.6.17
  nestjs-cls@6 @nestjs-cls/transactional@3 @nestjs-cls/transactional-adapter-typeorm@1
  @nestjs-cls/transactional-adapter-prisma@1
  @sentry/nestjs@11 @opentelemetry/api@1 @opentelemetry/sdk-trace-node@2 @nestjs/observe@0.3 prom-client@15
  @nestjs/graphql@14 @nestjs/apollo@14 @apollo/server@5 @as-integrations/express5@1 graphql@16 graphql-ws@6
  ws@8 @types/ws@8 socket.io@4 socket.io-client@4`;

const folder = scratch();
for (const path of [
  'test/integrations',
  'test/support/free-port.ts',
  'test/support/postgres-server.ts',
  'sample/src',
  'tsconfig.json',
]) {
  cpSync(join(root, path), join(folder, path), { recursive: true });
}
writeFileSync(join(folder, 'package.json'), '{ "private": true, "type": "module" }');
const nest = nestPackages(
  12,
  'platform-express',
  'platform-socket.io',
  'websockets',
  'terminus',
  'typeorm',
);
// TypeORM 0.3 names ioredis 5 as an optional peer.
run(
  folder,
  'npm',
  'install',
  '--ignore-scripts',
  '--legacy-peer-deps',
  pack(),
  ...nest,
  ...PACKAGES.trim().split(/\s+/),
);

// Generating a client needs no engine, and must not fetch one or report home.
Object.assign(process.env, { PRISMA_SCHEMA_ENGINE_BINARY: '/bin/false', CHECKPOINT_DISABLE: '1' });
run(folder, 'npx', 'prisma', 'generate', '--schema', 'test/integrations/schema.prisma');

const LENIENT_COMPILER_OPTIONS = {
  noEmit: false,
  noImplicitAny: false,
  strictNullChecks: false,
  rootDir: '.',
  outDir: 'out',
};

function compile(include, exclude, compilerOptions) {
  writeFileSync(
    join(folder, 'part.json'),
    JSON.stringify({ extends: './tsconfig.json', compilerOptions, include, exclude }),
  );
  run(folder, 'npx', 'tsc', '-p', 'part.json');
}

// A declaration of AppEvents applies to a whole program. The sample and the recipes in recipes/typed
// declare their events and the other files do not, so the three sets are compiled separately.
const typedRecipes = 'test/integrations/recipes/typed';
const typedRecipeTests = 'test/integrations/recipe-*.test.ts';
const sampleTest = 'test/integrations/sample.test.ts';
// Readers copy the recipes, so those must also compile under the strict options.
compile(['test/integrations/recipes'], [typedRecipes]);
compile([typedRecipes], []);
compile(['test'], [typedRecipes, typedRecipeTests, sampleTest], LENIENT_COMPILER_OPTIONS);
compile([typedRecipeTests], [], LENIENT_COMPILER_OPTIONS);
compile([sampleTest], [], LENIENT_COMPILER_OPTIONS);

function runTests(title, pattern) {
  const tests = readdirSync(join(folder, 'out/test/integrations'))
    .filter((name) => name.endsWith('.test.js') && pattern.test(name))
    .map((name) => `out/test/integrations/${name}`);
  const output = run(folder, 'node', '--test', '--test-reporter=tap', ...tests);
  const [, passed] = /^# pass (\d+)$/m.exec(output);
  assert.ok(passed > 0, output);
  console.log(`${title}: ${passed} passed, 0 failed`);
}
runTests('The latest peers', /./);

const lowest = [
  `typeorm-old@npm:${lowestPeer('typeorm')}`,
  lowestPeer('@nestjs-cls/transactional'),
  `pg-lowest@npm:${lowestPeer('pg')}`,
];
run(folder, 'npm', 'install', '--ignore-scripts', '--legacy-peer-deps', ...lowest);
// Only the library gets the lowest pg, because the ORMs and the tests need a newer version.
cpSync(
  join(folder, 'node_modules/pg-lowest'),
  join(folder, 'node_modules/nestjs-typed-events/node_modules/pg'),
  { recursive: true },
);
runTests(
  'The lowest peers',
  /^(typeorm|mysql|with-events|cls-follow|outbox-(followed|not-atomic))\./,
);
