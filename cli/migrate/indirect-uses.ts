// Finds the code that reaches the old library without an import that `migrate` can rewrite.
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import {
  libraryNamed,
  libraryOf,
  OLD_EXPORTS,
  OLD_MANUAL_MOCK,
  OLD_MENTION,
  OLD_METADATA_KEY,
  OLD_PACKAGE,
} from '../app/libraries.js';
import { accessOf } from '../app/syntax.js';
import type { SourceNote } from '../findings.js';
import { metadataKeyArguments } from './metadata-key.js';
import type { MigrationPlan } from './migration-plan.js';

export function indirectUseNotes(plan: MigrationPlan): SourceNote[] {
  const { app, unmigrated } = plan;
  const literals = app.project.files
    .filter(({ text }) => OLD_MENTION.test(text))
    .flatMap(stringsIn);
  const loads = literals.flatMap((literal) => loadNote(plan, literal) ?? []);
  const loadingFiles = new Set(loads.map(({ node }) => node.getSourceFile()));
  const mocks = app.project.files.filter(({ fileName }) => OLD_MANUAL_MOCK.test(fileName));
  return [
    ...loads,
    ...mocks.map((node) => ({
      node,
      message: 'This file mocks the old library. The files that were switched no longer use it.',
    })),
    ...moduleMemberUses(plan)
      .filter((node) => !loadingFiles.has(node.getSourceFile()))
      .map((node) => ({
        node,
        message: `This gets ${node.text} from a module that re-exports the old library. Import it by name, and run migrate again.`,
      })),
    ...metadataKeyUses(app, literals).map((node) => ({
      node,
      message: `The bus neither sets nor reads ${OLD_METADATA_KEY}. For the handlers, ask HandlerDiscovery.list().`,
    })),
  ].filter(({ node }) => !unmigrated.notes.some((note) => note.node === node));
}

function stringsIn(root: TS.Node): TS.StringLiteralLike[] {
  const found: TS.StringLiteralLike[] = [];
  const visit = (node: TS.Node): void => {
    if (ts.isStringLiteralLike(node)) found.push(node);
    ts.forEachChild(node, visit);
  };
  visit(root);
  return found;
}

/** The note for a string that names the old library, unless `migrate` rewrites that import. */
function loadNote({ imports }: MigrationPlan, node: TS.StringLiteralLike): SourceNote | undefined {
  const { parent, text } = node;
  if (libraryNamed(text) !== 'old' || imports.some(({ declaration }) => declaration === parent))
    return undefined;
  if (ts.isExportDeclaration(parent)) {
    return {
      node,
      message: 'This re-exports the old library. The files that were switched no longer use it.',
    };
  }
  // The bare word "eventemitter2" may also be a test's title or a logger's name.
  const isLabel =
    !text.startsWith(OLD_PACKAGE) &&
    ts.isCallOrNewExpression(parent) &&
    !/require|import|mock/i.test(parent.expression.getText());
  return isLabel
    ? undefined
    : { node, message: `This mocks or loads ${text} by name. Switch it by hand.` };
}

/** The old library's exports that code takes from a module object, as in `barrel.EventEmitter2`. */
function moduleMemberUses({ app, imports }: MigrationPlan): TS.MemberName[] {
  const rewritten = new Set(imports.flatMap(({ uses }) => uses));
  return OLD_EXPORTS.flatMap((name) => app.references.identifiersNamed(name))
    .filter((name) => accessOf(name) !== name || ts.isBindingElement(name.parent))
    .filter((name) => !rewritten.has(accessOf(name)))
    .filter((name) => {
      const declarations = app.checker.getTypeAtLocation(name).getSymbol()?.declarations;
      return libraryOf(declarations?.[0]) === 'old';
    });
}

/**
 * The arguments that pass the old metadata key, also through constants. A key that reaches no call
 * in that way is reported where the key is written.
 */
function metadataKeyUses(app: AppModel, literals: readonly TS.StringLiteralLike[]): TS.Node[] {
  const keys = literals.filter(({ text }) => text === OLD_METADATA_KEY);
  if (keys.length === 0) return [];
  const passed = metadataKeyArguments(app);
  return keys.flatMap((key) => {
    const uses = passed.filter(({ literal }) => literal === key).map(({ node }) => node);
    return uses.length > 0 ? uses : key;
  });
}
