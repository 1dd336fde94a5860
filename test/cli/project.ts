// Helpers that write a small app to a temporary folder and run the built command line on the app.
import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { afterAll, expect, jest } from '@jest/globals';

jest.setTimeout(180_000);

export const CLI = resolve('dist/cli/main.js');
const home = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'typed-events-cli-')));
afterAll(() => fs.rmSync(home, { recursive: true, force: true }));

export const OPTIONS = {
  target: 'es2022',
  lib: ['es2022'],
  module: 'nodenext',
  types: ['node'],
  strict: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  skipLibCheck: true,
  rootDir: '.',
  outDir: 'dist',
};

const PACKAGES = ['typescript', 'eventemitter2', 'rxjs', 'reflect-metadata', '@types/node'].concat(
  ['common', 'core', 'testing', 'event-emitter'].map((name) => `@nestjs/${name}`),
);

/** Removes the indentation from source code written inline in a test. */
export function text(source: string) {
  const margin = /^\n( *)/.exec(source)?.[1];
  if (margin === undefined) return source;
  return `${source
    .slice(1)
    .replace(new RegExp(`^${margin}`, 'gm'), '')
    .trimEnd()}\n`;
}

/**
 * Writes an app to a temporary folder. A `null` content omits one of the default files.
 *
 * @param without Packages to leave out of the app's node_modules.
 */
export function project(files: Record<string, string | Buffer | null>, without: string[] = []) {
  const folder = fs.mkdtempSync(join(home, 'app-'));
  const write = (path, content) => {
    fs.mkdirSync(dirname(join(folder, path)), { recursive: true });
    fs.writeFileSync(join(folder, path), typeof content === 'string' ? text(content) : content);
  };
  const all = {
    'package.json': '{ "type": "module" }',
    '.gitignore': 'node_modules\ndist\n',
    'tsconfig.json': JSON.stringify({ compilerOptions: OPTIONS }),
    ...files,
  };
  for (const [path, content] of Object.entries(all)) if (content !== null) write(path, content);
  const link = (name, target) => {
    fs.mkdirSync(dirname(join(folder, 'node_modules', name)), { recursive: true });
    fs.symlinkSync(resolve(target), join(folder, 'node_modules', name));
  };
  for (const name of [...PACKAGES, 'nestjs-typed-events'].filter((each) => !without.includes(each)))
    link(name, name === 'nestjs-typed-events' ? '.' : `node_modules/${name}`);

  const run = (command, ...args) =>
    new Promise<{ code: number; out: string; error: string }>((done) =>
      execFile(
        command,
        args,
        { cwd: folder, env: { ...process.env, NO_COLOR: '1', NODE_PATH: '' } },
        (failure, out, error) => done({ code: Number(failure?.code ?? 0), out, error }),
      ),
    );
  const succeed = async (command, ...args) => {
    const { code, out, error } = await run(command, ...args);
    if (code !== 0) throw new Error(`${args.join(' ')} ended with ${code}:\n${out}${error}`);
    return out;
  };
  const read = (path) => fs.readFileSync(join(folder, path), 'utf8');
  const cli = (...args) => run(process.execPath, CLI, ...args);
  const compile = (...args) =>
    succeed(process.execPath, 'node_modules/typescript/bin/tsc', ...args);
  return {
    folder,
    write,
    link,
    read,
    run,
    cli,
    compile,
    migrate: (...args) => succeed(process.execPath, CLI, 'migrate', '--allow-dirty', ...args),
    json: async (...args) => {
      const { out, error } = await cli(...args, '--json');
      return JSON.parse(out || JSON.stringify({ error }));
    },
    /** Compiles the app, runs the given scripts, and returns the printed lines. */
    async play(...scripts) {
      await compile();
      const outputs = [];
      for (const script of scripts) outputs.push(await succeed(process.execPath, `dist/${script}`));
      return outputs.join('').trim().split('\n');
    },
    async commit() {
      await succeed('git', 'init', '-q');
      await succeed('git', 'add', '-A');
      await succeed(
        'git',
        '-c',
        'user.name=test',
        '-c',
        'user.email=test@example.com',
        'commit',
        '-qm',
        'app',
      );
    },
    /** The bytes of each file by path, except for node_modules, dist and .git. */
    snapshot() {
      const walk = (path) =>
        fs.readdirSync(join(folder, path), { withFileTypes: true }).flatMap((entry) => {
          if (/^(node_modules|dist|\.git)$/.test(entry.name)) return [];
          const inner = join(path, entry.name);
          return entry.isDirectory()
            ? walk(inner)
            : [[inner, fs.readFileSync(join(folder, inner), 'latin1')]];
        });
      return Object.fromEntries(walk(''));
    },
    /** Returns `path:line` for the first line that contains `part`. */
    placeOf(path, part) {
      const line = read(path)
        .split('\n')
        .findIndex((each) => each.includes(part));
      if (line < 0) throw new Error(`${path} has no ${part}:\n${read(path)}`);
      return `${path}:${line + 1}`;
    },
  };
}

export const OLD = `
    import { Inject, Injectable, Module } from '@nestjs/common';
    import { EventEmitter2, OnEvent } from '@nestjs/event-emitter';`;

/** A root module with these providers, and a `main.ts` that calls each provider's `run()`, if any. */
export function appOf(providers: Record<string, string>, options = '') {
  const imports = Object.entries(providers).map(
    ([path, names]) => `import { ${names} } from '${path}';`,
  );
  const list = Object.values(providers).join(', ');
  return {
    'src/app.module.ts': `
      import { Module } from '@nestjs/common';
      import { EventEmitterModule } from '@nestjs/event-emitter';
      ${imports.join('\n      ')}

      export const PROVIDERS = [${list}];

      @Module({
        imports: [EventEmitterModule.forRoot(${options})],
        providers: PROVIDERS,
      })
      export class AppModule {}
    `,
    'src/main.ts': `
      import { NestFactory } from '@nestjs/core';
      import { AppModule, PROVIDERS } from './app.module.js';

      const logger = { log() {}, warn() {}, error() {} };
      const app = await NestFactory.createApplicationContext(AppModule, { logger, abortOnError: false });
      for (const type of PROVIDERS as any[]) {
        if (type.prototype.run) await app.get(type).run();
        await new Promise(setImmediate);
      }
      await app.close();
    `,
  };
}

/**
 * Runs an app before and after `migrate`, and expects the same output. Also expects a second
 * `migrate` to change nothing. `onOld` lists the files that still mention the old library.
 */
export async function switched(files, scripts = ['src/main.js']) {
  const app = project(files);
  const before = await app.play(...scripts);
  const report = await app.migrate();
  const after = app.snapshot();
  expect(await app.play(...scripts)).toEqual(before);
  expect(await app.migrate()).toMatch(/^Nothing to change\./);
  expect(app.snapshot()).toEqual(after);
  const onOld = Object.keys(after).filter((path) =>
    /event-emitter|'eventemitter2'/.test(after[path]),
  );
  /** The report's notes on the first line of `path` that contains `code`. */
  const noteOn = (path, code) =>
    report
      .split('\n')
      .filter((line) => line.startsWith(`  ${app.placeOf(path, code)}  `))
      .join('\n');
  return { app, before, report, onOld, noteOn };
}
