import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { NEW_PACKAGE } from '../app/libraries.js';
import { accessOf } from '../app/syntax.js';
import { type TextEdits, styleOf } from './text-edits.js';
import type { OldImport } from './old-imports.js';

/** The replacement for each export of the old library. */
const REPLACEMENTS = new Map([
  ['EventEmitter2', { name: 'TypedEventBus', from: NEW_PACKAGE }],
  ['OnEvent', { name: 'OnEvent', from: NEW_PACKAGE }],
  ['EventEmitterModule', { name: 'TypedEventsModule', from: NEW_PACKAGE }],
  ['EVENT_PAYLOAD', { name: 'REQUEST', from: '@nestjs/core' }],
]);

export function hasReplacement(name: string): boolean {
  return REPLACEMENTS.has(name);
}

/** Rewrites the imports of one file, and the names that they bind. */
export class FileImports {
  /** The specifiers to import, by module. */
  private readonly wanted = new Map<string, Set<string>>();
  private readonly gone = new Set<OldImport>();
  private readonly lines: string[] = [];

  constructor(
    private readonly app: AppModel,
    private readonly file: TS.SourceFile,
    private readonly old: readonly OldImport[],
    private readonly edits: TextEdits,
  ) {}

  /** Imports `name` from a module unless already imported, and returns the local name to use. */
  ensureImport(name: string, from: string, isType = false): string {
    const has = this.importsFrom(from).some(({ importClause }) => {
      const bindings = importClause?.namedBindings;
      return (
        bindings &&
        ts.isNamedImports(bindings) &&
        bindings.elements.some((each) => each.getText() === name)
      );
    });
    if (has) return name;
    const local = this.isTaken(name) ? `${name}_` : name;
    this.add(`${isType ? 'type ' : ''}${local === name ? name : `${name} as ${local}`}`, from);
    return local;
  }

  /** Swaps an old import for its replacement. `uses` are the references that remain in the file. */
  move(old: OldImport, uses = old.uses): void {
    const { binding, declaration } = old;
    const { name, from } = REPLACEMENTS.get(old.name)!;
    const isType =
      declaration.importClause!.isTypeOnly || (ts.isImportSpecifier(binding) && binding.isTypeOnly);
    const isExposed = uses.some(
      ({ parent }) => ts.isShorthandPropertyAssignment(parent) || ts.isExportSpecifier(parent),
    );
    const local = binding.name!.text;
    this.drop(old);
    if (!ts.isNamespaceImport(binding) && (local !== old.name || isExposed || local === name)) {
      this.add(`${isType ? 'type ' : ''}${local === name ? name : `${name} as ${local}`}`, from);
    } else if (uses.length > 0) {
      const replacement = this.ensureImport(name, from, isType);
      for (const use of uses) this.edits.replace(use, replacement);
    }
  }

  drop(old: OldImport): void {
    this.gone.add(old);
  }

  /** Adds a line of code after the file's imports. */
  addLine(line: string): void {
    this.lines.push(line);
  }

  finish(): void {
    const { edits, file } = this;
    const { literal, semicolon, newline } = styleOf(file);
    const declarations = [...new Set([...this.gone].map(({ declaration }) => declaration))];
    const emptied = declarations.filter((declaration) => this.prune(declaration));
    const statements = [...this.wanted].map(([from, set]) => {
      const names = [...set].filter(
        (name) => !set.has(name.replace(/^type /, '')) || !name.startsWith('type '),
      );
      const onlyTypes = names.every((name) => name.startsWith('type '));
      const shown = onlyTypes ? names.map((name) => name.slice(5)) : names;
      return `import ${onlyTypes ? 'type ' : ''}${formatNamedImports(shown, declarations[0], newline)} from ${literal(from)}${semicolon}`;
    });
    const removed = emptied.slice(statements.length);
    for (const declaration of emptied) {
      if (removed.includes(declaration)) edits.remove(declaration);
      else edits.replace(declaration, statements.shift()!);
    }
    const last = file.statements
      .filter(ts.isImportDeclaration)
      .findLast((each) => !removed.includes(each));
    const stays = declarations.find((declaration) => !emptied.includes(declaration));
    const addBelow = (anchor: TS.Node | undefined, line: string): void =>
      anchor
        ? edits.insertLineAfter(anchor, line)
        : edits.insertBefore(file.statements[0]!, line + newline);
    for (const line of statements) addBelow(stays ?? last, line);
    for (const line of this.lines) addBelow(last, line);
  }

  /**
   * Removes the dropped bindings from an import. If none would remain, makes no edit and returns
   * true, so that the caller can replace or remove the whole declaration.
   */
  private prune(declaration: TS.ImportDeclaration): boolean {
    const clause = declaration.importClause!;
    const { namedBindings } = clause;
    const bindings = [
      ...(clause.name ? [clause] : []),
      ...(!namedBindings
        ? []
        : ts.isNamedImports(namedBindings)
          ? namedBindings.elements
          : [namedBindings]),
    ];
    const gone = bindings.filter((binding) => {
      const own = this.old.filter((each) => each.binding === binding);
      return own.length > 0 && own.every((each) => this.gone.has(each));
    });
    if (gone.length === bindings.length) return true;
    for (const binding of gone) this.edits.remove(binding === clause ? clause.name! : binding);
    return false;
  }

  private add(specifier: string, from: string): void {
    this.wanted.set(from, (this.wanted.get(from) ?? new Set()).add(specifier));
  }

  private importsFrom(from: string): TS.ImportDeclaration[] {
    return this.file.statements
      .filter(ts.isImportDeclaration)
      .filter(
        ({ moduleSpecifier, importClause }) =>
          (moduleSpecifier as TS.StringLiteral).text === from && !importClause?.isTypeOnly,
      );
  }

  private isTaken(name: string): boolean {
    return this.app.references
      .identifiersNamed(name)
      .some(
        (each) =>
          each.getSourceFile() === this.file &&
          accessOf(each) === each &&
          !ts.isPropertyAssignment(each.parent),
      );
  }
}

/** Formats `{ a, b }` with the spacing and line breaks of the `model` import. */
function formatNamedImports(
  names: readonly string[],
  model: TS.ImportDeclaration | undefined,
  newline: string,
): string {
  const text = model?.importClause?.namedBindings?.getText() ?? '';
  const indent = /^\{\s*[\r\n]([ \t]*)/.exec(text)?.[1];
  if (indent !== undefined && names.length > 1) {
    const comma = /,\s*\}$/.test(text) ? ',' : '';
    return `{${newline}${names.map((name) => indent + name).join(`,${newline}`)}${comma}${newline}}`;
  }
  return /^\{\w/.test(text) ? `{${names.join(', ')}}` : `{ ${names.join(', ')} }`;
}
