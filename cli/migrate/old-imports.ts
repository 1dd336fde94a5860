import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { libraryNamed } from '../app/libraries.js';
import { accessOf, nameOf } from '../app/syntax.js';

/** One name that a file imports from the old library, directly or through a re-export. */
export interface OldImport {
  readonly declaration: TS.ImportDeclaration;
  readonly binding: TS.ImportSpecifier | TS.NamespaceImport | TS.ImportClause;
  /** The name under which the old library exports the binding. */
  readonly name: string;
  /** The references in the file, each a `Name` or `namespace.Name` node. */
  readonly uses: readonly TS.Node[];
}

export function oldImportsOf({ references }: AppModel): OldImport[] {
  return references.specifiers.flatMap(({ parent: declaration, text }) => {
    const clause = ts.isImportDeclaration(declaration) && declaration.importClause;
    if (!clause) return [];
    const isDirect = libraryNamed(text) === 'old';
    const usesOf = (local: TS.Identifier): TS.Node[] =>
      references
        .identifiersNamed(local.text)
        .filter((use) => use.getSourceFile() === local.getSourceFile() && accessOf(use) === use)
        .filter((use) => !ts.findAncestor(use, ts.isImportDeclaration))
        .filter((use) => references.symbolOf(use) === references.symbolOf(local));
    const named = (binding: TS.ImportSpecifier | TS.ImportClause): OldImport[] => {
      const found = references.libraryExportOf(binding.name!);
      if (found?.library !== 'old') return [];
      const name =
        isDirect && ts.isImportSpecifier(binding)
          ? (binding.propertyName ?? binding.name).text
          : found.name;
      return [{ declaration, binding, name, uses: usesOf(binding.name!) }];
    };
    const { namedBindings } = clause;
    const found = clause.name ? named(clause) : [];
    if (namedBindings && ts.isNamedImports(namedBindings)) {
      return [...found, ...namedBindings.elements.flatMap(named)];
    }
    if (!namedBindings || !isDirect) return found;
    const members = new Map<string, TS.Node[]>();
    for (const use of usesOf(namedBindings.name)) {
      const { parent } = use;
      const name = ts.isQualifiedName(parent)
        ? parent.right.text
        : ts.isPropertyAccessExpression(parent)
          ? nameOf(parent)
          : undefined;
      members.set(name ?? '*', [...(members.get(name ?? '*') ?? []), name ? parent : use]);
    }
    return [
      ...found,
      ...[...members].map(([name, uses]) => ({ declaration, binding: namedBindings, name, uses })),
    ];
  });
}
