import { dirname, join } from 'node:path';
import type TS from 'typescript';
import { ts } from './compiler.js';

export const NEW_PACKAGE = 'nestjs-typed-events';
export const OLD_PACKAGE = '@nestjs/event-emitter';
export const OLD_METADATA_KEY = 'EVENT_LISTENER_METADATA';
export const OLD_EXPORTS = [
  'EventEmitter2',
  'EventEmitterModule',
  'EventEmitterReadinessWatcher',
  'OnEvent',
];

/** Matches source text that names a package of the old library, or the old metadata key. */
export const OLD_MENTION =
  /['"`](@nestjs\/event-emitter|eventemitter2)['"`/]|\bEVENT_LISTENER_METADATA\b/;
/** Matches source text that names either Nest library. */
export const LIBRARY_IMPORT = /['"](@nestjs\/event-emitter|nestjs-typed-events)['"/]/;
/** Matches the path of a file that Jest or Vitest loads in place of the old library. */
export const OLD_MANUAL_MOCK = /\/__mocks__\/(@nestjs\/event-emitter|eventemitter2)[./]/;

/** `'old'` is @nestjs/event-emitter with eventemitter2, and `'new'` is this package. */
export type Library = 'old' | 'new';

const LIBRARIES = new Map<unknown, Library>([
  [NEW_PACKAGE, 'new'],
  [OLD_PACKAGE, 'old'],
  ['eventemitter2', 'old'],
]);

const packageNames = new Map<string, unknown>();

/** The event library that an import specifier refers to, if any. */
export function libraryNamed(specifier: string): Library | undefined {
  return LIBRARIES.get(/^(@[^/]+\/)?[^/]+/.exec(specifier)?.[0]);
}

/**
 * The event library that contains a declaration, if any. The name in the nearest package.json
 * decides, so path aliases and symlinks make no difference.
 */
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
