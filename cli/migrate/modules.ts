import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { NEW_PACKAGE, OLD_PACKAGE } from '../app/libraries.js';
import type { Registration } from '../app/registrations.js';
import { accessOf, callOf } from '../app/syntax.js';
import { styleOf } from './text-edits.js';

/** Imports a name into the file being written, and returns the local name to use. */
export type EnsureImport = (name: string, from: string) => string;

/**
 * The old `forRoot()` calls that are still to be replaced. A file that also registers the new
 * module already joins the two libraries, and is skipped.
 */
export function oldRegistrations({ registrations }: AppModel): Registration[] {
  const joined = registrations
    .filter(({ library }) => library === 'new')
    .map(({ call }) => call.getSourceFile());
  return registrations.filter(
    ({ library, call }) => library === 'old' && !joined.includes(call.getSourceFile()),
  );
}

/**
 * Whether one app may register the module twice. The bus rejects that, unless both imports are the
 * same object.
 */
export function isRegisteredTwice(app: AppModel): boolean {
  const files = oldRegistrations(app).map(({ call }) => call.getSourceFile());
  if (files.length < 2 || files.every((file) => app.isInTest(file))) return false;
  // A file that appears twice reaches two registrations. Separate apps of a workspace have no such
  // file.
  const reachingFiles = files.flatMap(importerFinder(app));
  return new Set(reachingFiles).size < reachingFiles.length;
}

/** Returns a function that lists a file and all the files that import the file, directly or not. */
export function importerFinder({ references }: AppModel): (file: TS.SourceFile) => TS.SourceFile[] {
  const importers = new Map<unknown, Set<TS.SourceFile>>();
  for (const specifier of references.specifiers) {
    const target = references.symbolOf(specifier)?.valueDeclaration;
    importers.set(target, (importers.get(target) ?? new Set()).add(specifier.getSourceFile()));
  }
  return (file) => {
    const found = new Set([file]);
    for (const each of found) for (const importer of importers.get(each) ?? []) found.add(importer);
    return [...found];
  };
}

/** The calls of `ContextIdFactory.apply`. */
export function contextStrategies({ references }: AppModel): TS.Node[] {
  return references.identifiersNamed('ContextIdFactory').flatMap((name) => {
    const { parent } = accessOf(name);
    return (
      (ts.isPropertyAccessExpression(parent) && parent.name.text === 'apply' && callOf(parent)) ||
      []
    );
  });
}

/**
 * Generates the registration that replaces `EventEmitterModule.forRoot()`, with options that
 * preserve the old behaviour.
 *
 * @param isJoined Whether the app keeps `EventEmitterModule` and shares its emitter with the bus.
 * If so, the result is the code to insert before and after the existing call.
 */
export function newRegistration(
  app: AppModel,
  { call, option }: Registration,
  ensureImport: EnsureImport,
  isJoined: boolean,
  margin: string,
): [before: string, after: string] {
  const { newline, indent } = styleOf(call.getSourceFile());
  const lines = (depth: number, items: readonly string[]): string =>
    items.map((item) => `${newline}${margin}${indent.repeat(depth)}${item}`).join('');
  const options = ['suppressErrors: true,', 'aggregateErrors: false,'];
  if (option('inheritRequestContextId') === true) {
    options.push('requestOf: ({ payload }) => payload,');
  } else if (contextStrategies(app).length > 0) {
    options.push('requestOf: ({ payload }) => Object.assign({}, payload, { payload }),');
  }
  const scope = option('global') === false ? ['global: false,'] : [];
  const module = ensureImport('TypedEventsModule', NEW_PACKAGE);
  if (!isJoined)
    return [`${module}.forRoot({${lines(1, [...scope, ...options])}${lines(0, ['})'])}`, ''];
  const emitter = ensureImport('EventEmitter2', OLD_PACKAGE);
  const factory = [`inject: [${emitter}],`, `useFactory: (emitter: ${emitter}) => ({`];
  return [
    `${module}.forRootAsync({${lines(1, [...scope, 'imports: ['])}`,
    `],${lines(1, factory)}${lines(2, ['emitter,', ...options])}${lines(1, ['}),'])}${lines(0, ['})'])}`,
  ];
}

/** The indentation of the line that a node starts on. */
export function indentationOf(node: TS.Node): string {
  const file = node.getSourceFile();
  const { character } = file.getLineAndCharacterOfPosition(node.getStart());
  return /^[ \t]*/.exec(file.text.slice(node.getStart() - character))![0];
}
