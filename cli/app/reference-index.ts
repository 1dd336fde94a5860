import type TS from 'typescript';
import { withProgress } from '../progress.js';
import { ts } from './compiler.js';
import { type Library, libraryOf } from './libraries.js';
import { accessOf, lastNameOf, nameOf } from './syntax.js';

/** An index of the app's calls, classes and imports, which also finds the uses of a declaration. */
export class ReferenceIndex {
  readonly calls: TS.CallExpression[] = [];
  readonly classes: TS.ClassLikeDeclaration[] = [];
  /** The module names in imports and re-exports. */
  readonly specifiers: TS.StringLiteral[] = [];
  private readonly byText = new Map<string, TS.MemberName[]>();
  /** The other names under which a declaration is imported or exported. */
  private readonly aliases = new Map<TS.Node, Set<string>>();
  private readonly known = new Map<TS.Node, TS.Node[]>();

  constructor(
    files: readonly TS.SourceFile[],
    readonly checker: TS.TypeChecker,
  ) {
    for (const file of withProgress('Reading files', files)) this.visit(file);
  }

  /** Every identifier in the app with this text. */
  identifiersNamed(text: string): readonly TS.MemberName[] {
    return this.byText.get(text) ?? [];
  }

  /** The symbol that an identifier refers to, with import aliases resolved. */
  symbolOf(name: TS.Node): TS.Symbol | undefined {
    const symbol = ts.isShorthandPropertyAssignment(name.parent)
      ? this.checker.getShorthandAssignmentValueSymbol(name.parent)
      : this.checker.getSymbolAtLocation(name);
    return symbol && this.resolveAlias(symbol);
  }

  resolveAlias(symbol: TS.Symbol): TS.Symbol {
    return symbol.flags & ts.SymbolFlags.Alias ? this.checker.getAliasedSymbol(symbol) : symbol;
  }

  declarationOf(name: TS.Node): TS.Declaration | undefined {
    const symbol = this.symbolOf(name);
    const withBody = symbol?.declarations?.find(
      (each) => ts.isFunctionLike(each) && 'body' in each && each.body,
    );
    return withBody ?? symbol?.valueDeclaration ?? symbol?.declarations?.[0];
  }

  /** The library and the declared name of an identifier that refers to either event library. */
  libraryExportOf(name: TS.Node): { library: Library; name: string } | undefined {
    const declaration = this.declarationOf(name);
    const library = libraryOf(declaration);
    return library && { library, name: nameOf(declaration!) ?? '' };
  }

  /** The source text of a decorator defined in the app, or `''` for a decorator from a package. */
  decoratorSource({ expression }: TS.Decorator): string {
    const declaration = this.declarationOf(
      lastNameOf(ts.isCallExpression(expression) ? expression.expression : expression),
    );
    return declaration?.getSourceFile().isDeclarationFile === false ? declaration.getText() : '';
  }

  /** The uses of a declaration, each as a `b` or `a.b` node. Imports and exports do not count. */
  usesOf(declaration: TS.Node): TS.Node[] {
    const known = this.known.get(declaration);
    if (known) return known;
    const texts = new Set([nameOf(declaration) ?? '', ...(this.aliases.get(declaration) ?? [])]);
    const scope = scopeOf(declaration);
    const uses = [...texts]
      .flatMap((text) => this.identifiersNamed(text))
      .filter((name) => !scope || (name.pos >= scope.pos && name.end <= scope.end))
      .filter((name) => !scope || name.getSourceFile() === scope.getSourceFile())
      .filter((name) => isUse(name))
      .filter((name) => this.symbolOf(name)?.declarations?.some((each) => each === declaration))
      .map(accessOf);
    this.known.set(declaration, uses);
    return uses;
  }

  /** The classes that a class extends, nearest first. */
  basesOf(type: TS.ClassLikeDeclaration): TS.ClassLikeDeclaration[] {
    const bases: TS.ClassLikeDeclaration[] = [];
    for (let base = this.baseOf(type); base && !bases.includes(base); base = this.baseOf(base)) {
      bases.push(base);
    }
    return bases;
  }

  subclassesOf(type: TS.Node): TS.ClassLikeDeclaration[] {
    return this.classes.filter((each) => this.basesOf(each).some((base) => base === type));
  }

  private baseOf(type: TS.ClassLikeDeclaration): TS.ClassLikeDeclaration | undefined {
    const clause = type.heritageClauses?.find(
      (each) => each.token === ts.SyntaxKind.ExtendsKeyword,
    );
    const base = clause && this.checker.getTypeAtLocation(clause.types[0]!.expression);
    return base?.getSymbol()?.declarations?.find(ts.isClassLike);
  }

  private readonly visit = (node: TS.Node): void => {
    if (ts.isMemberName(node)) {
      const others = this.byText.get(node.text);
      if (others) others.push(node);
      else this.byText.set(node.text, [node]);
      return;
    }
    if (ts.isCallExpression(node)) this.calls.push(node);
    else if (ts.isClassLike(node)) this.classes.push(node);
    else if (ts.isImportDeclaration(node) || ts.isExportDeclaration(node)) {
      const { moduleSpecifier } = node;
      if (moduleSpecifier && ts.isStringLiteral(moduleSpecifier))
        this.specifiers.push(moduleSpecifier);
    } else if (ts.isImportClause(node) ? node.name : isRenaming(node)) {
      this.noteAlias((node as TS.NamedDeclaration).name!);
    }
    ts.forEachChild(node, this.visit);
  };

  private noteAlias(name: TS.Node): void {
    for (const declaration of this.symbolOf(name)?.declarations ?? []) {
      this.aliases.set(
        declaration,
        (this.aliases.get(declaration) ?? new Set()).add(name.getText()),
      );
    }
  }
}

function isRenaming(node: TS.Node): boolean {
  return (ts.isImportSpecifier(node) || ts.isExportSpecifier(node)) && !!node.propertyName;
}

/** The function that a local variable or parameter is scoped to, or `undefined` if not local. */
function scopeOf(declaration: TS.Node): TS.Node | undefined {
  const isLocal = ts.isParameter(declaration)
    ? !ts.isParameterPropertyDeclaration(declaration, declaration.parent)
    : ts.isVariableDeclaration(declaration) || ts.isBindingElement(declaration);
  return isLocal ? ts.findAncestor(declaration, ts.isFunctionLike) : undefined;
}

function isUse(name: TS.Node): boolean {
  const { parent } = name;
  if (ts.isImportSpecifier(parent) || ts.isExportSpecifier(parent)) return false;
  if (ts.isExportAssignment(parent)) return false;
  if (ts.isShorthandPropertyAssignment(parent) || ts.isPropertyAccessExpression(parent))
    return true;
  return (parent as TS.NamedDeclaration).name !== name;
}
