// Follows the manual as printed, in an app from `nest new` with the packed library.
import assert from 'node:assert/strict';
import { cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { APP_PAGES, filesOf, read } from './examples.js';
import { attempt, pack, root, run, scratch } from './workspace.js';

const [GETTING_STARTED, ...RECIPES] = APP_PAGES;
const home = scratch();
const app = join(home, 'shop');
process.env.NO_COLOR = '1';

function paste(page) {
  assert.notDeepEqual(filesOf(page), [], `${page} has no file.`);
  for (const [path, text] of filesOf(page)) {
    mkdirSync(dirname(join(app, path)), { recursive: true });
    writeFileSync(join(app, path), text);
  }
}

const [, creation] = /^npx @nestjs\/cli (new .*)/m.exec(read(GETTING_STARTED));
run(
  home,
  join(root, 'node_modules/.bin/nest'),
  ...creation.split(' '),
  '--skip-install',
  '--skip-git',
);
run(app, 'npm', 'install', pack(), 'jest@30', 'ts-jest@29');

paste(GETTING_STARTED);
run(app, 'npx', 'tsc', '--noEmit', '--incremental', 'false');
assert.match(run(app, 'npm', 'run', 'test:e2e'), /Tests +2 passed \(2\)/);
assert.match(run(app, 'npx', '--no', 'nestjs-typed-events', 'check'), /^0 findings in 3 events/);
console.log('ok: Getting started');

RECIPES.forEach(paste);
cpSync(join(root, 'test/manual'), join(app, 'test'), { recursive: true });
run(app, 'npm', 'run', 'build');
assert.match(run(app, 'npm', 'run', 'test:e2e'), /Tests +7 passed \(7\)/);
assert.match(run(app, 'npm', 'test', '--', 'mail.service'), /Tests +1 passed \(1\)/);
const jest = {
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['ts-jest', { useESM: true }] },
  moduleNameMapper: { '^(\\./mail\\.service)\\.js$': '$1' },
};
const underJest = ['--experimental-vm-modules', 'node_modules/jest/bin/jest.js', 'src/mail'];
assert.match(run(app, 'node', ...underJest, '--config', JSON.stringify(jest)), /Tests: +1 passed/);
console.log('ok: the recipes');

for (const folder of ['src', 'test']) rmSync(join(app, folder), { recursive: true });
paste('README.md');
const [[, example]] = filesOf('README.md');
assert.ok(run(app, 'npm', 'start').includes(`${/prints: (.*)/.exec(example)[1]}\n`));
writeFileSync(join(app, 'src/main.ts'), example.replace("{ id: 'a1' }", '{ id: 1 }'));
assert.match(attempt(app, 'npm', 'run', 'build').output, /TS2322/);
console.log("ok: the README's example");
