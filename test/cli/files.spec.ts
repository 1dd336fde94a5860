import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { CLI, OPTIONS, project, text } from './project.js';

const BEFORE = text(`
  // Grüße
  import { Module } from '@nestjs/common';
  import {
    EventEmitter2,
    EventEmitterModule,
    OnEvent,
  } from '@nestjs/event-emitter'; // events

  const names = { a: 'a' }; /* all of them */

  @Module({
    imports: [EventEmitterModule.forRoot()],
  })
  export class AppModule {
    constructor(emitter: EventEmitter2) {
      this.send = () => emitter.emit(names.a, 1);
    }
    send: () => boolean;
    @OnEvent(names.a, {
      objectify: true,
      async: true, // later
    })
    on(count: number) {}
  }
`);
const AFTER = text(`
  // Grüße
  import { Module } from '@nestjs/common';
  import {
    TypedEventsModule,
    TypedEventBus,
    OnEvent,
  } from 'nestjs-typed-events'; // events
  import './app.events.js';

  const names = { a: 'a' } as const; /* all of them */

  @Module({
    imports: [TypedEventsModule.forRoot({
      suppressErrors: true,
      aggregateErrors: false,
    })],
  })
  export class AppModule {
    constructor(emitter: TypedEventBus) {
      this.send = () => emitter.emit(names.a, 1);
    }
    send: () => boolean;
    @OnEvent(names.a, {
      defer: 'task', // later
    })
    on(count: number) {}
  }
`);

describe('migrate with different file encodings and code styles', () => {
  const utf16 = (source) => Buffer.from(`\uFEFF${source}`, 'utf16le');
  it.each([
    ['as plain UTF-8', (source) => source],
    ['with CRLF and a BOM', (source) => `\uFEFF${source.replaceAll('\n', '\r\n')}`],
    [
      'with tabs, double quotes and no semicolons',
      (source) => source.replaceAll('  ', '\t').replaceAll("'", '"').replaceAll(';', ''),
    ],
    ['as UTF-16', utf16],
  ])('preserves the format of a file saved %s', async (_, saved) => {
    const app = project({ 'a.ts': Buffer.from(saved(BEFORE)) });
    await app.migrate();
    expect(app.snapshot()['a.ts']).toBe(Buffer.from(saved(AFTER)).toString('latin1'));
  });

  it('refuses a Latin-1 file, whose characters would be lost', async () => {
    const app = project({ 'a.ts': Buffer.from(BEFORE, 'latin1') });
    await refuses(
      app,
      ['migrate', '--allow-dirty'],
      /a\.ts is neither UTF-8 nor UTF-16.*Save it as UTF-8/,
    );
  });
});

/** Expects the command to exit with 2, print `message` to stderr, and change no file. */
async function refuses(app, args, message) {
  const before = app.snapshot();
  expect(await app.cli(...args)).toEqual({
    code: 2,
    out: '',
    error: expect.stringMatching(message),
  });
  expect(app.snapshot()).toEqual(before);
}

describe('migrate', () => {
  it('prints an applicable patch with --dry-run, even outside a git repository', async () => {
    const app = project({ 'a.ts': `\uFEFF${BEFORE}` });
    const before = app.snapshot();
    const { code, out } = await app.cli('migrate', '--dry-run');
    expect(code).toBe(0);
    expect(app.snapshot()).toEqual(before);
    app.write('patch', out);
    expect(await app.run('git', 'apply', 'patch')).toMatchObject({ code: 0 });
    expect(app.read('a.ts')).toBe(`\uFEFF${AFTER}`);
    expect(app.read('app.events.ts')).toContain("'a': number;");
  });

  it('refuses to run only when a file to change is untracked or has uncommitted changes', async () => {
    const app = project({ 'a.ts': BEFORE, 'b.ts': 'export {};' });
    await refuses(app, ['migrate'], /in no repository:\n {2}a\.ts\n.*--allow-dirty/);
    await app.commit();
    app.write('a.ts', `${BEFORE}// more\n`);
    await refuses(app, ['migrate'], /uncommitted/);
    app.write('a.ts', BEFORE);
    app.write('b.ts', 'export const changed = 1;');
    expect((await app.cli('migrate')).code).toBe(0);
    expect(app.read('a.ts')).toBe(AFTER);
  });

  it('restores the files already written when a later write fails', async () => {
    const app = project({ 'a.ts': BEFORE });
    // A dangling symlink makes the write fail even for root, which a read-only file would not.
    symlinkSync('missing/file', join(app.folder, 'app.events.ts'));
    const { code, error } = await app.cli('migrate', '--allow-dirty');
    expect(code).toBe(2);
    expect(error).toContain('Nothing was changed');
    expect(app.read('a.ts')).toBe(BEFORE);
  });

  it('converts tests that the tsconfig excludes, without overwriting an existing app.events.ts', async () => {
    const app = project({
      'tsconfig.json': JSON.stringify({ compilerOptions: OPTIONS, files: ['a.ts'] }),
      'a.ts': BEFORE,
      'app.events.ts': 'mine',
      'test/a.spec.ts': `import { EventEmitter2 } from '@nestjs/event-emitter';\nexport default [EventEmitter2];`,
    });
    await app.migrate();
    expect(app.read('app.events.ts')).toBe('mine');
    expect(app.read('app2.events.ts')).toContain('interface AppEvents');
    expect(app.read('test/a.spec.ts')).toBe(
      `import { TypedEventBus } from 'nestjs-typed-events';\nexport default [TypedEventBus];`,
    );
  });
});

it.each([
  [
    'a source file has a syntax error',
    { 'b.ts': '\n\nclass {{' },
    [],
    /^b\.ts:2 does not parse: .*\nFix that/,
  ],
  ['there is no tsconfig', { 'tsconfig.json': null }, [], /no tsconfig\.json .*--project/],
  [
    'the tsconfig has a syntax error',
    { 'tsconfig.json': '{ "compilerOptions": ' },
    [],
    /^tsconfig\.json:1 does not parse/,
  ],
  [
    'the tsconfig extends a missing file',
    { 'tsconfig.json': '{ "extends": "./gone.json" }' },
    [],
    /gone\.json/,
  ],
  [
    'the tsconfig has no source files',
    { 'tsconfig.json': '{ "files": [] }' },
    [],
    /has no source files/,
  ],
  [
    'TypeScript is not installed',
    {},
    ['typescript'],
    /No TypeScript compiler .*npm install --save-dev/,
  ],
  [
    '@nestjs/event-emitter is not installed',
    {},
    ['@nestjs/event-emitter'],
    /a\.ts:7 imports @nestjs\/event-emitter.*Install/,
  ],
  [
    'nestjs-typed-events is not installed',
    {},
    ['nestjs-typed-events'],
    /nestjs-typed-events is not installed/,
  ],
])('migrate exits with 2 and changes no file when %s', (_, files, without, message) =>
  refuses(project({ 'a.ts': BEFORE, ...files }, without), ['migrate', '--allow-dirty'], message),
);

it.each([
  [[], /No command was given/],
  [['toString'], /"toString" is no command/],
  [['list', '--jsno'], /--jsno/],
  [['check', '--dry-run'], /check has no option --dry-run/],
  [['list', '--json', '--mermaid'], /either/],
  [['check', 'tsconfig.json'], /after --project/],
  [['check', '--project', 'gone.json'], /gone\.json does not exist/],
])('exits with 2 and an explanation for the invalid arguments %j', (args, message) =>
  refuses(project({}), args, message),
);

it('--help prints the usage without a tsconfig or TypeScript', async () => {
  const { code, out } = await project({ 'tsconfig.json': null }, ['typescript']).cli(
    'migrate',
    '--help',
  );
  expect(code).toBe(0);
  expect(out).toMatch(/list.*check.*migrate.*--project/s);
});

it('list shows a temporary progress line when stderr is a terminal', async () => {
  const app = project({ 'a.ts': BEFORE });
  const asTerminal = 'data:text/javascript,process.stderr.isTTY=true';
  const { out, error } = await app.run(
    process.execPath,
    '--import',
    asTerminal,
    CLI,
    'list',
    '--json',
  );
  expect(JSON.parse(out).events).toHaveLength(1);
  expect(error.split('\r\x1b[K')).toEqual(expect.arrayContaining(['Reading files: 1 of 1']));
  expect(error.endsWith('\r\x1b[K')).toBe(true);
});
