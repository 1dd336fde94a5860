import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { literalOf } from '../app/registrations.js';
import { innerExpression, isConstant, nameOf } from '../app/syntax.js';
import type { ArgumentScope, ScopedExpression } from '../app/value-resolver.js';

/** Stops infinite recursion on constants that refer to each other. */
const MAX_STEPS = 500;

/** An expression that is followed as far as possible. `undefined` means that no value is given. */
type Value = (ScopedExpression & { readonly omittedKeys?: readonly string[] }) | undefined;

/** One property of an options object, as one site receives the property. */
export interface WrittenOption {
  readonly name: string;
  readonly property: TS.ObjectLiteralElementLike;
  /** Whether the value is true at this site, or `undefined` if the value is not a known boolean. */
  readonly isOn: boolean | undefined;
}

/**
 * Reads the listener options of one site, through the parameters, defaults and merges of custom
 * decorators. Unlike `ValueResolver`, the reader tells an omitted value from an unknown value.
 */
export class OptionReader {
  /** The options in the order in which they are merged, so a later option overrides an earlier. */
  readonly options: WrittenOption[] = [];
  /** The expressions that hold options on the way to the site, including unused defaults. */
  readonly holders: TS.Expression[] = [];
  /** The properties whose value the app's own code reads by name. */
  readonly propertiesRead = new Set<TS.Node>();
  /** The names of the properties that the app's own code reads, whether or not they are given. */
  readonly keysRead = new Set<string>();
  /** The first expression that gives options which cannot be read. */
  unreadable: TS.Node | undefined;
  private steps = 0;

  /** @param isUnused Whether the site is a custom decorator that is never applied. */
  constructor(
    private readonly app: AppModel,
    private readonly isUnused: boolean,
  ) {}

  read(given: ScopedExpression): void {
    const value = this.resolve(given, this.holders);
    if (value === undefined) return;
    const { node, scope, omittedKeys = [] } = value;
    // A spread of `false`, as in `...(isLate && { async: true })`, adds nothing.
    if (literalOf(node) === false && ts.isSpreadAssignment(given.node.parent)) return;
    if (this.steps > MAX_STEPS) {
      this.unreadable ??= given.node;
    } else if (ts.isCallExpression(node) && node.expression.getText() === 'Object.assign') {
      for (const argument of node.arguments) this.read({ node: argument, scope });
    } else if (ts.isObjectLiteralExpression(node)) {
      for (const property of node.properties) {
        if (!omittedKeys.includes(nameOf(property) ?? '')) this.readProperty(property, scope);
      }
    } else {
      this.unreadable ??= node.getSourceFile().isDeclarationFile ? given.node : node;
    }
  }

  private readProperty(property: TS.ObjectLiteralElementLike, scope: ArgumentScope): void {
    if (ts.isSpreadAssignment(property)) return this.read({ node: property.expression, scope });
    const node = valueOf(property);
    const isOn = node && truthOf(this.resolve({ node, scope }));
    this.options.push({ name: nameOf(property) ?? '', property, isOn });
  }

  /** @param trail Receives each expression that may stand for the value. */
  private resolve(given: ScopedExpression, trail: TS.Expression[] = []): Value {
    const node = innerExpression(given.node);
    const { scope } = given;
    if (++this.steps > MAX_STEPS) return given;
    trail.push(node);
    if (node.kind === ts.SyntaxKind.NullKeyword || node.getText() === 'undefined') return undefined;
    if (ts.isBinaryExpression(node) || ts.isConditionalExpression(node))
      return this.resolveChoice(node, scope, trail);
    if (ts.isPropertyAccessExpression(node)) {
      const owner = this.resolve({ node: node.expression, scope });
      if (!owner || ts.isObjectLiteralExpression(owner.node))
        return this.resolveMember(owner, node.name.text, trail);
    }
    const followed = this.app.values.follow({ node, scope });
    const declaration = ts.isIdentifier(node) && this.app.references.declarationOf(node);
    if (declaration && !this.isReassigned(declaration))
      return this.resolveVariable(declaration, { node, scope }, trail);
    return followed.node === node ? followed : this.resolve(followed, trail);
  }

  /** Resolves `a ?? b`, `a || b`, `a && b` or `a ? b : c`. */
  private resolveChoice(
    node: TS.BinaryExpression | TS.ConditionalExpression,
    scope: ArgumentScope,
    trail: TS.Expression[],
  ): Value {
    const resolve = (part: TS.Expression): Value => this.resolve({ node: part, scope }, trail);
    if (ts.isConditionalExpression(node)) {
      const condition = truthOf(this.resolve({ node: node.condition, scope }));
      const [whenTrue, whenFalse] = [node.whenTrue, node.whenFalse].map(resolve);
      if (condition === undefined) return { node, scope };
      return condition ? whenTrue : whenFalse;
    }
    const operator = node.operatorToken.getText();
    const left = operator === '&&' ? this.resolve({ node: node.left, scope }) : resolve(node.left);
    const right = resolve(node.right);
    if (operator === '??') return left ?? right;
    if (operator === '||') return truthOf(left) === false ? right : left;
    if (operator !== '&&' || truthOf(left) === undefined) return { node, scope };
    return truthOf(left) ? right : undefined;
  }

  /** @param unknown The result if the variable's value cannot be determined. */
  private resolveVariable(
    declaration: TS.Node,
    unknown: ScopedExpression,
    trail: TS.Expression[],
  ): Value {
    const { scope } = unknown;
    const resolve = (node: TS.Expression | undefined): Value =>
      node && this.resolve({ node, scope }, trail);
    const { initializer } = declaration as TS.VariableDeclaration;
    if (ts.isParameter(declaration) && !declaration.dotDotDotToken) {
      const given = scope.get(declaration);
      const fallback = resolve(initializer);
      return given || this.isUnused ? (resolve(given?.[0]) ?? fallback) : unknown;
    }
    if (ts.isBindingElement(declaration) && ts.isObjectBindingPattern(declaration.parent)) {
      const { elements, parent } = declaration.parent;
      const owner = this.resolveVariable(parent, unknown, []);
      const fallback = resolve(initializer);
      if (!declaration.dotDotDotToken)
        return this.resolveMember(owner, keyOf(declaration), trail) ?? fallback;
      if (owner) trail.push(owner.node);
      return owner && { ...owner, omittedKeys: elements.slice(0, -1).map(keyOf) };
    }
    const isFixed = ts.isVariableDeclaration(declaration) && isConstant(declaration);
    if (isFixed && initializer) return resolve(initializer);
    return ts.isExportAssignment(declaration) ? resolve(declaration.expression) : unknown;
  }

  /** Resolves `owner[key]`. If the owner cannot be read, the result is the unreadable part. */
  private resolveMember(owner: Value, key: string, trail: TS.Expression[]): Value {
    this.keysRead.add(key);
    if (!owner || !ts.isObjectLiteralExpression(owner.node)) return owner;
    const { scope } = owner;
    for (const property of [...owner.node.properties].reverse()) {
      if (ts.isSpreadAssignment(property)) {
        const spread = this.resolve({ node: property.expression, scope });
        const found = this.resolveMember(spread, key, trail);
        if (found) return found;
      } else if ((nameOf(property) ?? key) === key) {
        this.propertiesRead.add(property);
        const member = this.app.values.member(owner, key);
        if (member) return this.resolve(member, trail);
        if (nameOf(property)) return { node: property.name as TS.Identifier, scope };
      }
    }
    return undefined;
  }

  private isReassigned(declaration: TS.Node): boolean {
    return this.app.references.usesOf(declaration).some((use) => {
      const { parent } = use;
      if (!ts.isBinaryExpression(parent) || parent.left !== use) return false;
      const { kind } = parent.operatorToken;
      return kind >= ts.SyntaxKind.FirstAssignment && kind <= ts.SyntaxKind.LastAssignment;
    });
  }
}

/** The expression that gives a property its value. */
export function valueOf(property: TS.Node): TS.Expression | undefined {
  if (ts.isShorthandPropertyAssignment(property)) return property.name;
  return ts.isPropertyAssignment(property) ? property.initializer : undefined;
}

function keyOf({ propertyName, name }: TS.BindingElement): string {
  return ((propertyName ?? name) as TS.Identifier).text;
}

/** Whether a value is truthy, or `undefined` if the value is unknown. */
function truthOf(value: Value): boolean | undefined {
  if (value === undefined) return false;
  const literal = literalOf(value.node);
  return typeof literal === 'boolean' ? literal : undefined;
}
