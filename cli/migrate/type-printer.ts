import { posix } from 'node:path';
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { isOptional } from '../app/payload-checker.js';
import { nameOf } from '../app/syntax.js';
import type { CodeStyle } from './text-edits.js';

/** How many levels of nested types are printed. Deeper levels become `any`. */
const MAX_DEPTH = 5;

interface ImportSource {
  readonly from: string;
  /** The export's name, or `default`. */
  readonly name: string;
}

/**
 * The relative import specifier between two files, with an extension if the app's imports use them.
 */
export function relativeSpecifier(
  { references, project }: AppModel,
  from: string,
  to: string,
): string {
  const own = references.specifiers.filter(({ text }) => text.startsWith('.'));
  const isEsm = project.files.some((file) => file.impliedNodeFormat === ts.ModuleKind.ESNext);
  const fallback = isEsm && own.length === 0 ? 'j' : undefined;
  const extension =
    own.map(({ text }) => /\.[cm]?([jt])sx?$/.exec(text)?.[1]).find(Boolean) ?? fallback;
  const path = posix
    .relative(posix.dirname(from), to)
    .replace(/(?:\.d)?\.([cm]?)tsx?$/, (_, kind: string) =>
      extension || kind ? `.${kind}${extension ?? 'j'}s` : '',
    );
  return path.startsWith('../') ? path : `./${path}`;
}

/** Prints types as source code for a new file, and collects the imports that the types need. */
export class TypePrinter {
  private readonly checker: TS.TypeChecker;
  private readonly imported = new Map<TS.Symbol, ImportSource & { local: string }>();
  private readonly usedNames = new Set([
    'AppEvents',
    'OpenEvents',
    'TypedEventsModule',
    'EventEmitterModule',
    'EventEmitter2',
  ]);

  /** @param sources The symbols that can be imported through a package name or a path alias. */
  constructor(
    private readonly app: AppModel,
    private readonly path: string,
    private readonly style: CodeStyle,
    private readonly sources: ReadonlyMap<TS.Symbol, ImportSource>,
  ) {
    this.checker = app.checker;
  }

  /** The import statements for all the types printed so far, as lines. */
  imports(): string[] {
    const byModule = new Map<string, string[]>();
    for (const { from, name, local } of this.imported.values()) {
      byModule.set(from, [
        ...(byModule.get(from) ?? []),
        name === local ? name : `${name} as ${local}`,
      ]);
    }
    const { literal, semicolon, indent } = this.style;
    return [...byModule.keys()].sort().flatMap((from) => {
      const names = byModule.get(from)!.sort();
      const end = `} from ${literal(from)}${semicolon}`;
      if (names.join(', ').length < 60) return `import type { ${names.join(', ')} ${end}`;
      return ['import type {', ...names.map((name) => `${indent}${name},`), end];
    });
  }

  print(type: TS.Type, depth = 0): string {
    const { checker } = this;
    const { TypeFlags } = ts;
    const inner = (each: TS.Type): string => this.print(each, depth + 1);
    const operand = (each: TS.Type): string => {
      const text = inner(each);
      return /^[\w$.]+(<.*>)?(\[\])*$|^\{[^|&]*\}$/s.test(text) && !/[|&]/.test(text)
        ? text
        : `(${text})`;
    };
    if (type.flags & TypeFlags.Any || depth > MAX_DEPTH) return 'any';
    const named = this.byName(type, inner);
    if (named !== undefined) return named;
    if (type.isStringLiteral()) return this.style.literal(type.value);
    if (type.isNumberLiteral()) return String(type.value);
    if (type.flags & TypeFlags.Boolean) return 'boolean';
    if (type.isUnion()) return this.union(type, depth);
    if (type.isIntersection()) return type.types.map(operand).join(' & ');
    if (type.flags & TypeFlags.StringLike) return 'string';
    if (type.flags & TypeFlags.ESSymbolLike) return 'symbol';
    if (type.flags & (TypeFlags.Instantiable | TypeFlags.EnumLike)) {
      const constraint = checker.getBaseConstraintOfType(type);
      return constraint && constraint !== type && !(constraint.flags & TypeFlags.Unknown)
        ? inner(constraint)
        : 'any';
    }
    if (!(type.flags & TypeFlags.Object)) return checker.typeToString(type);
    if (checker.isTupleType(type) || checker.isArrayType(type))
      return this.list(type as TS.TypeReference, inner, operand);
    if (type.getCallSignatures().length > 0) return '((...args: any[]) => any)';
    return this.fields(type, inner);
  }

  private union(type: TS.UnionType, depth: number): string {
    // Collapse a complete set of enum members to the enum's name, and `true | false` to `boolean`.
    const parts = type.types.map((member) => {
      const whole =
        member.flags & (ts.TypeFlags.EnumLiteral | ts.TypeFlags.BooleanLiteral)
          ? this.checker.getBaseTypeOfLiteralType(member)
          : member;
      return whole !== type &&
        whole.isUnion() &&
        whole.types.every((each) => type.types.includes(each))
        ? whole
        : member;
    });
    return [...new Set(parts.map((part) => this.print(part, depth)))].join(' | ');
  }

  private list(
    type: TS.TypeReference,
    inner: (type: TS.Type) => string,
    operand: (type: TS.Type) => string,
  ): string {
    const items = this.checker.getTypeArguments(type);
    if (!this.checker.isTupleType(type)) {
      const isEmpty = items[0]!.flags & (ts.TypeFlags.Never | ts.TypeFlags.Undefined);
      return `${type.symbol.name === 'ReadonlyArray' ? 'readonly ' : ''}${isEmpty ? 'any' : operand(items[0]!)}[]`;
    }
    const { elementFlags, readonly } = type.target as TS.TupleType;
    const shown = elementFlags.map((flags, index) =>
      flags & ts.ElementFlags.Variable
        ? `...${operand(items[index]!)}[]`
        : flags & ts.ElementFlags.Optional
          ? `${operand(items[index]!)}?`
          : inner(items[index]!),
    );
    return `${readonly ? 'readonly ' : ''}[${shown.join(', ')}]`;
  }

  private fields(type: TS.Type, inner: (type: TS.Type) => string): string {
    const { checker } = this;
    const declaration = type.getSymbol()?.declarations?.[0];
    const isForeign =
      declaration?.getSourceFile().isDeclarationFile &&
      !ts.isMappedTypeNode(declaration) &&
      !ts.isTypeLiteralNode(declaration);
    if (isForeign || type.getConstructSignatures().length > 0) return 'any';
    const properties = type
      .getProperties()
      .filter(({ escapedName }) => !/^__[@#]/.test(String(escapedName)));
    const isHidden = ({ valueDeclaration: each }: TS.Symbol): boolean =>
      !!each &&
      (ts.getCombinedModifierFlags(each) & ts.ModifierFlags.NonPublicAccessibilityModifier) !== 0;
    const members = [
      ...checker
        .getIndexInfosOfType(type)
        .map((info) => `[key: ${inner(info.keyType)}]: ${inner(info.type)}`),
      ...properties
        .filter((each) => !isHidden(each))
        .map((property) => {
          const key = /^[A-Za-z_$][\w$]*$/.test(property.name)
            ? property.name
            : this.style.literal(property.name);
          return `${key}${isOptional(property) ? '?' : ''}: ${inner(checker.getTypeOfSymbol(property))}`;
        }),
    ];
    return members.length === 0 ? 'object' : `{ ${members.join('; ')} }`;
  }

  private byName(type: TS.Type, inner: (type: TS.Type) => string): string | undefined {
    const { checker } = this;
    const { Class, Interface, Enum, EnumMember } = ts.SymbolFlags;
    const withArguments = (
      name: string | undefined,
      types: readonly TS.Type[] = [],
    ): string | undefined =>
      name && (types.length > 0 ? `${name}<${types.map(inner).join(', ')}>` : name);
    const alias =
      type.aliasSymbol && withArguments(this.nameOf(type.aliasSymbol), type.aliasTypeArguments);
    if (alias) return alias;
    const symbol = type.getSymbol();
    if (
      !symbol ||
      !(symbol.flags & (Class | Interface | Enum | EnumMember)) ||
      checker.isArrayType(type)
    )
      return undefined;
    if (type.isTypeParameter() && type.flags & ts.TypeFlags.TypeParameter) return undefined;
    const isValue =
      type.flags & ts.TypeFlags.Object &&
      (type as TS.ObjectType).objectFlags & ts.ObjectFlags.Anonymous;
    const name = this.nameOf(symbol);
    if (isValue) return name && `typeof ${name}`;
    const { target } = type as Partial<TS.TypeReference>;
    const count = target?.localTypeParameters?.length ?? 0;
    return withArguments(
      name,
      count > 0 ? checker.getTypeArguments(type as TS.TypeReference).slice(0, count) : [],
    );
  }

  /**
   * The name that refers to a symbol in the new file, if any. Records an import where necessary.
   */
  private nameOf(symbol: TS.Symbol): string | undefined {
    const known = this.imported.get(symbol);
    if (known) return known.local;
    const declaration = symbol.declarations?.[0];
    if (declaration === undefined) return undefined;
    const own = nameOf(declaration) ?? 'Payload';
    if (this.globalNamed(own) === symbol) return own;
    const source = this.sources.get(symbol) ?? this.ownSource(symbol, declaration.getSourceFile());
    if (source === undefined) return this.asMember(symbol, declaration);
    let local = own;
    for (let count = 2; this.usedNames.has(local) || this.globalNamed(local); count++)
      local = `${own}${count}`;
    this.usedNames.add(local);
    this.imported.set(symbol, { ...source, local });
    return local;
  }

  /** Names a symbol through its namespace or enum, as in `Knex.Transaction` or `Status.Paid`. */
  private asMember({ name }: TS.Symbol, { parent }: TS.Node): string | undefined {
    const holder = ts.isModuleBlock(parent) ? parent.parent : parent;
    if (!ts.isEnumDeclaration(holder) && !ts.isModuleDeclaration(holder)) return undefined;
    const owner = ts.isIdentifier(holder.name)
      ? this.app.references.symbolOf(holder.name)
      : undefined;
    const prefix =
      owner?.exports?.has(ts.escapeLeadingUnderscores(name)) &&
      /^[\w$]+$/.test(name) &&
      this.nameOf(owner);
    return prefix ? `${prefix}.${name}` : undefined;
  }

  private ownSource(symbol: TS.Symbol, file: TS.SourceFile): ImportSource | undefined {
    const { app } = this;
    const module = this.checker.getSymbolAtLocation(file);
    if (!module || file.fileName.includes('/node_modules/') || app.isInTest(file)) return undefined;
    const exported = this.checker
      .getExportsOfModule(module)
      .find((each) => app.references.resolveAlias(each) === symbol);
    return (
      exported && { from: relativeSpecifier(app, this.path, file.fileName), name: exported.name }
    );
  }

  private globalNamed(name: string): TS.Symbol | undefined {
    return this.checker.resolveName(
      name,
      undefined,
      ts.SymbolFlags.Type | ts.SymbolFlags.Namespace,
      false,
    );
  }
}

/**
 * Maps each export of the packages and path aliases that non-test code imports to its import
 * source.
 */
export function importSourcesOf(app: AppModel): Map<TS.Symbol, ImportSource> {
  const { references, checker } = app;
  const sources = new Map<TS.Symbol, ImportSource>();
  const seen = new Set<string>();
  for (const specifier of references.specifiers) {
    const { text: from } = specifier;
    if (from.startsWith('.') || seen.has(from) || app.isInTest(specifier)) continue;
    seen.add(from);
    const module = checker.getSymbolAtLocation(specifier);
    for (const exported of module ? checker.getExportsOfModule(module) : []) {
      const symbol = references.resolveAlias(exported);
      if (!sources.has(symbol)) sources.set(symbol, { from, name: exported.name });
    }
  }
  return sources;
}
