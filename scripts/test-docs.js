// Compiles the TypeScript examples of each page as one module, and checks the links between pages.
// A comment that starts with "ts:" declares what the examples take for granted.
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { root, run } from './workspace.js';

const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)];
const read = (page) => readFileSync(join(root, page), 'utf8');
let examples = 0;

run(root, 'npm', 'run', 'build');
rmSync(join(root, 'build/docs'), { recursive: true, force: true });
for (const page of pages) {
  const text = read(page);
  for (const [, target] of text.matchAll(/\]\((?!https?:)([^)#]+)/g)) {
    assert.ok(
      existsSync(join(root, dirname(page), target)),
      `${page} links to the missing ${target}`,
    );
  }
  const blocks = [...text.matchAll(/^```ts\n(.*?)^```|^<!-- ts:(.*?)-->/gms)];
  if (blocks.length === 0) continue;
  examples += blocks.filter(([, code]) => code).length;
  const folder = join(root, 'build/docs', basename(page, '.md'));
  mkdirSync(folder, { recursive: true });
  writeFileSync(
    join(folder, 'examples.ts'),
    blocks.map(([, code, given]) => code ?? given).join('\n'),
  );
  writeFileSync(
    join(folder, 'tsconfig.json'),
    '{ "extends": "../../../tsconfig.json", "include": ["."] }',
  );
  run(root, 'npx', 'tsc', '-p', folder);
}
assert.ok(examples > 0, 'No example was found.');

const reference = read('docs/api.md');
for (const entry of ['nest', 'core', 'testing', 'redis']) {
  for (const [, names] of read(`lib/${entry}/index.ts`).matchAll(/\{([^}]*)\}/g)) {
    for (const name of names.match(/\b(?!type\b)\w+/g)) {
      assert.match(reference, new RegExp(`\`${name}\\b`), `docs/api.md lacks the export ${name}`);
    }
  }
}
console.log(`ok: ${examples} examples compile, the links hold, and docs/api.md lists every export`);
