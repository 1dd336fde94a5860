import { dirname, join } from 'node:path';
import type TS from 'typescript';
import { ts } from './compiler.js';

export const NEW_PACKAGE = 'nestjs-typed-events';
export const OLD_PACKAGE = '@nestjs/event-emitter';
export const OLD_IMPORT = /['"]@nestjs\/event-emitter['"/]/;

export type Library = 'old' | 'new';

const LIBRARIES = new Map<unknown, Library>([
  [NEW_PACKAGE, 'new'],
  [OLD_PACKAGE, 'old'],
  ['eventemitter2', 'old'],
]);

const packageNames = new Map<string, unknown>();

/** Which of the two libraries a module's name leads to. */
export function libraryNamed(specifier: string): Library | undefined {
  return LIBRARIES.get(/^(@[^/]+\/)?[^/]+/.exec(specifier)?.[0]);
}

/** Which of the two libraries declares this. It goes by the package, so an alias or a link is no matter. */
export function libraryOf(declaration: TS.Node | undefined): Library | undefined {
  const file = declaration?.getSourceFile();
  return file?.isDeclarationFile ? LIBRARIES.get(packageOf(dirname(file.fileName))) : undefined;
}

function packageOf(folder: string): unknown {
  if (!packageNames.has(folder)) {
    const { config } = ts.readConfigFile(join(folder, 'package.json'), ts.sys.readFile) as {
      config?: { name?: unknown };
    };
    const parent = dirname(folder);
    packageNames.set(folder, config?.name ?? (parent === folder ? undefined : packageOf(parent)));
  }
  return packageNames.get(folder);
}
