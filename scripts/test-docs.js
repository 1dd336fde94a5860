// Compiles the TypeScript examples of each page as one module, and checks the links between pages.
// A comment that starts with "ts:" declares what the examples take for granted. One that starts
// with "tested:" names the file that the next example must equal, which a test elsewhere runs.
// Paths of pages, given as arguments, limit the check to those pages.
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { APP_PAGES, FILE_EXAMPLE, read } from './examples.js';
import { root, run } from './workspace.js';

const manual = readdirSync(join(root, 'docs'), { recursive: true })
  .filter((path) => path.endsWith('.md'))
  .map((path) => `docs/${path}`);
const selectedPages = process.argv.slice(2);
const pages =
  selectedPages.length > 0 ? selectedPages : ['README.md', 'CONTRIBUTING.md', ...manual];
const anchorsOf = (page) =>
  Array.from(read(page).matchAll(/^#+ (.*)/gm), ([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
let examples = 0;

for (const page of pages) {
  const isRun = page === 'README.md' || APP_PAGES.includes(page);
  const text = (isRun ? read(page).replace(FILE_EXAMPLE, '') : read(page)).replace(
    /^<!-- tested: (\S+) -->\s+```ts\n(.*?)^```/gms,
    (_, path, code) => {
      assert.equal(code, read(path), `${page} differs from ${path}`);
      return '';
    },
  );
  for (const [, target, anchor] of text.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)) {
    const path = target ? join(dirname(page), target) : page;
    assert.ok(existsSync(join(root, path)), `${page} links to the missing ${target}`);
    assert.ok(
      !anchor || anchorsOf(path).includes(anchor),
      `${page} links to the missing ${target}#${anchor}`,
    );
  }
  const blocks = [...text.matchAll(/^```ts\n(.*?)^```|^<!-- ts:(.*?)-->/gms)];
  if (blocks.length === 0) continue;
  examples += blocks.filter(([, code]) => code).length;
  const folder = join(root, 'build/docs', page.replace(/\.md$/, '').replaceAll('/', '-'));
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
assert.ok(examples > 0 || selectedPages.length > 0, 'No example was found.');

const index = read('docs/README.md');
for (const page of manual.filter((path) => path !== 'docs/README.md')) {
  assert.ok(index.includes(`](${relative('docs', page)})`), `docs/README.md lacks ${page}`);
}

const { version } = JSON.parse(read('package.json'));
assert.ok(
  read('docs/reference/upgrading.md').includes(`\n## ${version}\n`),
  `docs/reference/upgrading.md has no section for ${version}`,
);
for (const page of pages) {
  for (const [tarball, named] of read(page).matchAll(/nestjs-typed-events-([\d.]+)\.tgz/g)) {
    assert.equal(named, version, `${page} names ${tarball}, but the version is ${version}`);
  }
}

// Troubleshooting quotes messages. An ellipsis stands for what varies, and a few are Nest's or Redis's.
const source = readdirSync(join(root, 'lib'), { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) =>
    read(`lib/${path}`)
      // Comments are left out, so that a phrase in a comment cannot pass for a message.
      .replace(/^\s*(\/\/|\/?\*).*/gm, '')
      .replace(/['`] \+\s+['`]/g, '')
      .replaceAll("\\'", "'"),
  )
  .join('');
const firstColumn = read('docs/reference/troubleshooting.md')
  .match(/^\| `[^|]+/gm)
  .join('');
for (const [, quoted] of firstColumn.matchAll(/`([^`]+)`/g)) {
  if (/^(Nest can't|OOM|NOPERM|ECONNREFUSED)/.test(quoted)) continue;
  for (const part of quoted.split(/ ?…>? ?| undefined/)) {
    assert.ok(source.includes(part), `No message has "${part}", which troubleshooting quotes.`);
  }
}

const reference = read('docs/reference/api.md');
for (const entry of ['nest', 'core', 'testing', 'postgres', 'redis', 'typeorm', 'transactional']) {
  for (const [, names] of read(`lib/${entry}/index.ts`).matchAll(/\{([^}]*)\}/g)) {
    for (const name of names.match(/\b(?!type\b)\w+/g)) {
      assert.match(
        reference,
        new RegExp(`\`${name}\\b`),
        `docs/reference/api.md lacks the export ${name}`,
      );
    }
  }
}
console.log(
  `ok: ${examples} examples compile, the links hold, and docs/reference/api.md lists every export`,
);
