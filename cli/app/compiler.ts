import { existsSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type TS from 'typescript';
import { CannotRunError } from '../cannot-run-error.js';

/**
 * The TypeScript compiler installed in the app, set by `loadCompiler()`. Always read enums such as
 * `SyntaxKind` from here, because their values differ between compiler versions.
 */
export let ts: typeof TS;

/**
 * Loads the app's TypeScript compiler. Falls back to the copy that the app's @nestjs/cli uses,
 * because TypeScript 7 has no compiler API.
 */
export function loadCompiler(folder: string): void {
  const nestCli = packageFolder('@nestjs/cli', folder);
  const found = compilerIn(folder) ?? (nestCli === undefined ? undefined : compilerIn(nestCli));
  if (found === undefined) {
    throw new CannotRunError(
      `No TypeScript compiler with an API is installed for ${folder}. It takes TypeScript 5.4 to 6. ` +
        'Run "npm install --save-dev typescript@6" or, to stay on TypeScript 7, ' +
        '"npm install --save-dev @nestjs/cli", which brings a compiler of its own.',
    );
  }
  ts = found;
}

function compilerIn(folder: string): typeof TS | undefined {
  const home = packageFolder('typescript', folder);
  if (home === undefined) return undefined;
  const require = createRequire(join(home, 'package.json'));
  const [major = 0, minor = 0] = (require('./package.json') as { version: string }).version
    .split('.')
    .map(Number);
  return major === 6 || (major === 5 && minor >= 4) ? (require(home) as typeof TS) : undefined;
}

/** The folder of a package as resolved from `folder`, regardless of the package's `exports` map. */
export function packageFolder(name: string, folder: string): string | undefined {
  const found = createRequire(join(folder, 'package.json'))
    .resolve.paths(name)
    ?.map((modules) => join(modules, name))
    .find((path) => existsSync(join(path, 'package.json')));
  return found && realpathSync(found);
}
