import { existsSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type TS from 'typescript';
import { CannotRunError } from '../cannot-run-error.js';

/** The app's own compiler, once `loadCompiler` has run. Its enums differ between versions. */
export let ts: typeof TS;

/** Takes the compiler from the app or, as TypeScript 7 has no API, from the app's @nestjs/cli. */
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

/** Where a package is installed for code in `folder`, whatever its `exports` allow. */
export function packageFolder(name: string, folder: string): string | undefined {
  const found = createRequire(join(folder, 'package.json'))
    .resolve.paths(name)
    ?.map((modules) => join(modules, name))
    .find((path) => existsSync(join(path, 'package.json')));
  return found && realpathSync(found);
}
