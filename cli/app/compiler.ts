import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type TS from 'typescript';
import { CannotRunError } from '../cannot-run-error.js';
import { escapeControlChars } from '../text.js';

/**
 * The TypeScript compiler installed in the app, set by `loadCompiler()`. Always read enums such as
 * `SyntaxKind` from here, because their values differ between compiler versions.
 */
export let ts: typeof TS;

/**
 * Loads the app's TypeScript compiler. Falls back to the copy that the app's @nestjs/cli uses,
 * because TypeScript 7 has no compiler API, and a version below 5.4 lacks parts of the API.
 */
export function loadCompiler(folder: string): void {
  const nestCli = packageFolder('@nestjs/cli', folder);
  const found = compilerIn(folder) ?? (nestCli === undefined ? undefined : compilerIn(nestCli));
  if (found === undefined) {
    assertCompilerIsRecent(folder);
    throw new CannotRunError(
      `No TypeScript compiler with an API is installed for ${folder}. It takes TypeScript 5.4 to 6. ` +
        'Run "npm install --save-dev typescript@6" or, to stay on TypeScript 7, ' +
        '"npm install --save-dev @nestjs/cli", which brings a compiler of its own.',
    );
  }
  ts = found;
}

/** Throws if the TypeScript that compiles `folder` is too old for this library's declarations. */
export function assertCompilerIsRecent(folder: string): void {
  const version = installedVersion('typescript', folder);
  if (version === undefined || !isTooOld(version)) return;
  throw new CannotRunError(
    escapeControlChars(`TypeScript ${version} is installed for ${folder}, `) +
      'and nestjs-typed-events needs TypeScript 5.4 or later. Run "npm install --save-dev ' +
      'typescript@5", see that the app compiles, and run the command again. Nothing was changed.',
  );
}

function isTooOld(version: string): boolean {
  const [major = 0, minor = 0] = version.split('.').map(Number);
  return major < 5 || (major === 5 && minor < 4);
}

function compilerIn(folder: string): typeof TS | undefined {
  const version = installedVersion('typescript', folder);
  if (version === undefined || isTooOld(version) || parseInt(version) > 6) return undefined;
  const home = packageFolder('typescript', folder)!;
  return createRequire(join(home, 'package.json'))(home) as typeof TS;
}

export function installedVersion(name: string, folder: string): string | undefined {
  const home = packageFolder(name, folder);
  if (home === undefined) return undefined;
  const manifest = readFileSync(join(home, 'package.json'), 'utf8').replace(/^\uFEFF/, '');
  return (JSON.parse(manifest) as { version?: string }).version;
}

/** The folder of a package as resolved from `folder`, regardless of the package's `exports` map. */
export function packageFolder(name: string, folder: string): string | undefined {
  const found = createRequire(join(folder, 'package.json'))
    .resolve.paths(name)
    ?.map((modules) => join(modules, name))
    .find((path) => existsSync(join(path, 'package.json')));
  return found && realpathSync(found);
}
