// Finds out whether a project starts a Nest app, and who else may register the bus for that app.
import { dirname } from 'node:path';
import type TS from 'typescript';
import { ts } from './compiler.js';
import { libraryNamed, NEW_PACKAGE } from './libraries.js';
import type { ReferenceIndex } from './reference-index.js';
import { lastNameOf, nameOf } from './syntax.js';

/** The objects that start an app: those of @nestjs/core and of nest-commander. */
const APP_FACTORIES = ['NestFactory', 'CommandFactory'];

type Manifest = Partial<Record<'dependencies' | 'peerDependencies', object>>;

/** The calls that start an app, such as `NestFactory.create()`. A library has none. */
export function bootstrapCallsOf(references: ReferenceIndex): TS.CallExpression[] {
  return references.calls.filter(({ expression: callee }) => {
    if (!ts.isPropertyAccessExpression(callee) || !/^(create|run)/.test(callee.name.text))
      return false;
    const factory = references.declarationOf(lastNameOf(callee.expression));
    return factory !== undefined && APP_FACTORIES.includes(nameOf(factory) ?? '');
  });
}

/**
 * Whether the app imports a built package that depends on this library. Such a package may call
 * `forRoot()`, and its declaration files would not show the call.
 */
export function importsDependentPackage(references: ReferenceIndex): boolean {
  const folders = references.specifiers
    .filter(({ text }) => !text.startsWith('.') && !libraryNamed(text))
    .flatMap((specifier) => references.declarationOf(specifier) ?? [])
    .filter((module) => ts.isSourceFile(module) && module.isDeclarationFile)
    .map((module) => dirname(module.getSourceFile().fileName));
  return [...new Set(folders)].some((folder) => {
    const path = ts.findConfigFile(folder, ts.sys.fileExists, 'package.json');
    const { dependencies, peerDependencies } = ((path &&
      ts.readConfigFile(path, ts.sys.readFile).config) ??
      {}) as Manifest;
    return NEW_PACKAGE in { ...dependencies, ...peerDependencies };
  });
}
