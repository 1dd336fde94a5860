// Packs the library and uses it as people do, in throwaway projects outside the checkout.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, nestPackages, pack, root, run, scratch } from './workspace.js';

const COMPILER_OPTIONS = {
  target: 'es2022',
  module: 'nodenext',
  types: ['node'],
  strict: true,
  isolatedModules: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  skipLibCheck: true,
  rootDir: '.',
  outDir: 'out',
};
const BASICS = ['reflect-metadata', 'rxjs', 'typescript@~6.0', '@types/node@20'];
const TRANSPORT_CODE = ['/dist/postgres/', '/dist/transport/', '/node_modules/pg/'];

async function step(title, check) {
  await check();
  console.log(`ok: ${title}`);
}

function writeJson(folder, name, value) {
  writeFileSync(join(folder, name), JSON.stringify(value));
}

function project(type, packages) {
  const folder = scratch();
  cpSync(join(root, 'test/package'), folder, { recursive: true });
  writeJson(folder, 'package.json', { name: 'user', private: true, type });
  writeJson(folder, 'tsconfig.json', { compilerOptions: COMPILER_OPTIONS, files: ['main.ts'] });
  run(folder, 'npm', 'install', ...packages, ...BASICS);
  return folder;
}

/** Compiles files, and gives what the compiler said. */
function compile(folder, files, options = {}, compiler = 'typescript') {
  writeJson(folder, 'tsconfig.run.json', {
    compilerOptions: { ...COMPILER_OPTIONS, ...options },
    files,
  });
  const { status, output } = attempt(
    folder,
    'node',
    `node_modules/${compiler}/bin/tsc`,
    '-p',
    'tsconfig.run.json',
  );
  return output || (status === 0 ? '' : `${compiler} ended with ${status}`);
}

function compileAndRun(folder) {
  assert.equal(compile(folder, ['main.ts']), '');
  assert.equal(run(folder, 'node', 'out/main.js'), 'mailed first true\n');
}

function useWithJest(folder, type, node = 'node') {
  const esm = type === 'module';
  writeJson(folder, 'jest.config.json', {
    testMatch: ['**/jest.test.ts'],
    extensionsToTreatAsEsm: esm ? ['.ts'] : [],
    transform: { '\\.ts$': ['ts-jest', { useESM: esm }] },
    moduleNameMapper: { '^(\\./(?:app|scenario))\\.js$': '$1' },
  });
  const flags = esm ? ['--experimental-vm-modules'] : [];
  const output = run(
    folder,
    node,
    ...flags,
    'node_modules/jest/bin/jest.js',
    '--detectOpenHandles',
  );
  assert.match(output, /Tests: +2 passed/);
  assert.doesNotMatch(output, /open handle/);
}

function checkStackTraces(folder, node = 'node') {
  for (const flags of [[], ['--enable-source-maps']]) {
    assert.equal(run(folder, node, ...flags, 'out/stack-traces.js'), 'checked\n');
  }
}

/** Runs a program, and returns the paths in `TRANSPORT_CODE` from which Node compiled code. */
function transportCodeLoadedBy(folder, file) {
  run(folder, 'node', '--import', './list-scripts.mjs', file);
  const scripts = readFileSync(join(folder, 'scripts.txt'), 'utf8').replace(
    /dist\/(esm|cjs)/g,
    'dist',
  );
  return TRANSPORT_CODE.filter((path) => scripts.includes(path));
}

const tarball = pack();

await step('publint and are-the-types-wrong', () => {
  run(root, 'npx', 'publint', 'run', tarball, '--strict');
  run(root, 'npx', 'attw', tarball, '--profile', 'strict');
});

const projects = {};
for (const [major, type] of [
  [12, 'module'],
  [11, 'commonjs'],
  [10, 'commonjs'],
]) {
  await step(
    `Nest ${major} as ${type}: runs without ioredis and pg, refuses a wrong payload, passes Jest`,
    () => {
      const folder = project(type, [
        tarball,
        ...nestPackages(major),
        'jest@30',
        '@jest/globals@30',
        'ts-jest@29',
      ]);
      assert.equal(existsSync(join(folder, 'node_modules/ioredis')), false);
      assert.equal(existsSync(join(folder, 'node_modules/pg')), false);
      compileAndRun(folder);
      assert.match(
        compile(folder, ['wrong.ts'], { noEmit: true }),
        /^wrong\.ts\(5,\d+\): error TS2322/,
      );
      useWithJest(folder, type);
      projects[major] = folder;
    },
  );
}

await step('node10 resolution, and both builds in one app', () => {
  const node10 = {
    module: 'commonjs',
    moduleResolution: 'node10',
    ignoreDeprecations: '6.0',
    noEmit: true,
  };
  assert.equal(compile(projects[10], ['main.ts', 'scenario.ts', 'postgres.ts'], node10), '');
  cpSync(join(projects[11], 'both-builds.js'), join(projects[11], 'both-builds.mjs'));
  run(projects[11], 'node', 'both-builds.mjs');
});

await step('a Jest mock of the core entry point reaches the main entry point', () => {
  const config = JSON.stringify({ testMatch: ['**/mocked-core.test.js'] });
  const output = run(projects[11], 'node', 'node_modules/jest/bin/jest.js', '--config', config);
  assert.match(output, /Tests: +1 passed/);
});

await step('stack traces of both builds, with and without source maps', () => {
  for (const each of [projects[12], projects[11]]) {
    assert.equal(compile(each, ['stack-traces.ts'], { sourceMap: true }), '');
    checkStackTraces(each);
  }
});

const folder = projects[12];
const compilers = { ts54: 'npm:typescript@5.4', ts7: 'npm:typescript@7' };
run(
  folder,
  'npm',
  'install',
  ...Object.entries(compilers).map((entry) => entry.join('@')),
  'vitest@4',
  'sql.js@1',
  'ioredis@6',
  'pg@8',
  '@types/pg@8',
  'typeorm@1',
  '@nestjs/typeorm@12',
  'expect-type@1',
  'zod@4',
  'valibot@1',
  '@nestjs/platform-express@12',
  '@nestjs/cli@12',
  '@swc/core@1',
  '@swc/cli@0.8',
);

await step('the postgres entry in both builds, which no other entry loads', () => {
  assert.equal(compile(folder, ['postgres.ts']), '');
  cpSync(join(folder, 'postgres.ts'), join(folder, 'postgres.cts'));
  assert.equal(compile(folder, ['postgres.cts']), '');
  for (const file of ['out/postgres.js', 'out/postgres.cjs']) {
    assert.equal(run(folder, 'node', file), 'TransportError\n');
    assert.deepEqual(transportCodeLoadedBy(folder, file), TRANSPORT_CODE);
  }
  assert.deepEqual(transportCodeLoadedBy(folder, 'out/main.js'), []);
  assert.deepEqual(transportCodeLoadedBy(projects[11], 'out/main.js'), []);
});

await step('the recorder under Vitest and node:test', () => {
  assert.equal(compile(folder, ['scenario.ts']), '');
  assert.match(
    run(folder, 'npx', 'vitest', 'run', 'vitest.test.js', '--no-color'),
    /Tests +2 passed/,
  );
  assert.match(run(folder, 'node', '--test', '--test-reporter=tap', 'node.test.js'), /^# pass 2$/m);
});

for (const major of [22, 24]) {
  await step(
    `Node ${major}: both builds, a transaction, stack traces, and the recorder under node:test and Jest`,
    () => {
      const home = scratch();
      writeJson(home, 'package.json', { private: true, allowScripts: { node: true } });
      run(home, 'npm', 'install', `node@${major}`);
      const node = join(home, 'node_modules/node/bin/node');
      assert.match(run(home, node, '--version'), new RegExp(`^v${major}\\.`));
      for (const each of Object.values(projects)) {
        assert.equal(run(each, node, 'out/main.js'), 'mailed first true\n');
      }
      run(projects[11], node, 'both-builds.mjs');
      checkStackTraces(projects[12], node);
      assert.match(
        run(folder, node, '--test', '--test-reporter=tap', 'node.test.js'),
        /^# pass 2$/m,
      );
      useWithJest(projects[11], 'commonjs', node);
    },
  );
}

cpSync(join(root, 'test/types'), join(folder, 'types'), { recursive: true });
writeFileSync(join(folder, 'entries.ts'), `export * from 'nestjs-typed-events/redis';`);
writeFileSync(join(folder, 'browser.ts'), `export * from 'nestjs-typed-events/core';`);
for (const compiler of ['ts54', 'typescript', 'ts7']) {
  const { version } = JSON.parse(
    readFileSync(join(folder, 'node_modules', compiler, 'package.json')),
  );
  await step(
    `TypeScript ${version}: declarations with skipLibCheck off, and the type tests`,
    () => {
      const check = (files, options) =>
        assert.equal(compile(folder, files, { noEmit: true, ...options }, compiler), '');
      check(['main.ts', 'scenario.ts', 'entries.ts'], { skipLibCheck: false });
      // The declarations of pg-protocol, which @types/pg imports, do not compile with TypeScript 5.4.
      check(['postgres.ts'], { skipLibCheck: compiler === 'ts54' });
      check(['browser.ts'], {
        skipLibCheck: false,
        types: [],
        module: 'esnext',
        moduleResolution: 'bundler',
      });
      check(
        ['spellings', 'listeners', 'waits', 'generics', 'other-emitters'].map(
          (name) => `types/${name}.ts`,
        ),
      );
      check(['types/merged/decorators.ts', 'types/merged/holes.ts']);
      check(['types/merged/holes.ts'], { strict: false });
    },
  );
}

await step('the sample, built with SWC', async () => {
  cpSync(join(root, 'sample/src'), join(folder, 'src'), { recursive: true });
  writeJson(folder, 'tsconfig.json', {
    compilerOptions: { ...COMPILER_OPTIONS, rootDir: 'src', outDir: 'dist' },
    include: ['src'],
  });
  run(folder, 'npx', 'nest', 'build', '--builder', 'swc');
  const env = { ...process.env, PORT: '0', REDIS_URL: '', DATABASE_URL: '' };
  const app = spawn('node', ['dist/main.js'], {
    cwd: folder,
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
    timeout: 60_000,
  });
  let [output, url] = [''];
  for await (const chunk of app.stdout.iterator({ destroyOnReturn: false })) {
    url = /listening on (\S+)\. /.exec((output += chunk))?.[1];
    if (url) break;
  }
  assert.ok(url, output);
  const body = JSON.stringify({ sku: 'kettle', quantity: 1, email: 'buyer@example.com' });
  const order = await fetch(`${url}/orders`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body,
  });
  let mail = [];
  for (let look = 0; look < 200 && mail.length === 0; look++) {
    mail = await (await fetch(`${url}/mail`)).json();
  }
  app.kill();
  await once(app, 'exit');
  assert.deepEqual(mail, [{ orderId: (await order.json()).id, to: 'buyer@example.com' }]);
});

/** Checks and switches an app with the installed command, and runs it before and after. */
function switchApp(folder) {
  const command = (...args) => attempt(folder, 'npx', '--no', '--', 'nestjs-typed-events', ...args);
  const play = () => {
    assert.equal(compile(folder, ['old-app.ts']), '');
    assert.equal(run(folder, 'node', 'out/old-app.js'), 'paid\nmailed a1\n');
  };
  cpSync(join(root, 'test/package/old-app.ts'), join(folder, 'old-app.ts'));
  rmSync(join(folder, 'app.events.ts'), { force: true });
  play();
  const check = command('check', '--project', 'tsconfig.run.json');
  assert.match(check.output, /never-emitted.*"order\.lost".*\n\n1 finding/);
  assert.equal(check.status, 1);
  const { output } = command('migrate', '--allow-dirty', '--project', 'tsconfig.run.json');
  assert.match(output, /switched 3 of 3 sites/);
  assert.doesNotMatch(
    readFileSync(join(folder, 'old-app.ts'), 'utf8'),
    /from '@nestjs\/event-emitter/,
  );
  play();
}

await step(
  'the command line with TypeScript 5.4, and with 7 and the compiler of @nestjs/cli',
  () => {
    run(projects[10], 'npm', 'install', '@nestjs/event-emitter@2', 'typescript@5.4');
    switchApp(projects[10]);
    const latest = project('commonjs', [tarball, ...nestPackages(11), '@nestjs/event-emitter@3']);
    run(latest, 'npm', 'install', 'typescript@7');
    assert.match(
      attempt(latest, 'npx', '--no', 'nestjs-typed-events', 'list').output,
      /npm install --save-dev @nestjs\/cli/,
    );
    run(latest, 'npm', 'install', '--save-dev', '@nestjs/cli');
    assert.match(run(latest, 'node', 'node_modules/typescript/bin/tsc', '-v'), /^Version 7\./);
    switchApp(latest);
  },
);

await step('an install from the git checkout, with its command line', () => {
  const packages = [`git+file://${root}`, ...nestPackages(12, 'event-emitter')];
  const installed = project('module', packages);
  compileAndRun(installed);
  switchApp(installed);
});
