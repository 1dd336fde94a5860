import type TS from 'typescript';
import { ts } from './compiler.js';
import type { ReferenceIndex } from './reference-index.js';
import {
  accessOf,
  hasModifier,
  isConstant,
  isTransparent,
  lastNameOf,
  nameOf,
  innerExpression,
} from './syntax.js';

/**
 * Maps parameters to the arguments of a call. An omitted argument gives an empty list, and a rest
 * parameter may have several arguments.
 */
export type ArgumentScope = ReadonlyMap<TS.Node, readonly TS.Expression[]>;

export interface ScopedExpression {
  readonly node: TS.Expression;
  readonly scope: ArgumentScope;
}

/** Stops infinite recursion on self-referencing constants and recursive functions. */
const MAX_DEPTH = 60;

/**
 * Follows an expression through constants, properties and simple functions to the expression that
 * defines its value. Stops at the first step that is not statically certain.
 */
export class ValueResolver {
  /** The parameters at which resolution stopped, because the scope had no arguments for them. */
  readonly unboundParameters = new Set<TS.ParameterDeclaration>();
  private depth = 0;

  constructor(private readonly references: ReferenceIndex) {}

  follow(value: ScopedExpression): ScopedExpression {
    if (this.depth >= MAX_DEPTH) return value;
    this.depth++;
    const next = this.followOnce(value);
    const last = next ? this.follow(next) : value;
    this.depth--;
    return last;
  }

  /** Every expression that `follow()` passes through, from `value` to the result. */
  stepsOf(value: ScopedExpression): ScopedExpression[] {
    const steps = [value];
    for (
      let next = this.followOnce(value);
      next && steps.length < MAX_DEPTH;
      next = this.followOnce(next)
    )
      steps.push(next);
    return steps;
  }

  /** The arguments of a call, with each wrapper parameter replaced by the caller's argument. */
  argumentsOf(nodes: readonly TS.Expression[], scope: ArgumentScope, depth = 0): TS.Expression[] {
    return nodes.flatMap((node) => {
      const isSpread = ts.isSpreadElement(node);
      const inner = innerExpression(isSpread ? node.expression : node);
      const parameter = ts.isIdentifier(inner) && this.references.declarationOf(inner);
      if (!parameter || !ts.isParameter(parameter) || depth >= MAX_DEPTH) return node;
      const given = !!parameter.dotDotDotToken === isSpread && scope.get(parameter);
      if (!given || this.isAssigned(parameter)) return node;
      const orDefault =
        given.length === 0 && parameter.initializer ? [parameter.initializer] : given;
      return this.argumentsOf(orDefault, scope, depth + 1);
    });
  }

  /** The value of `owner[key]`. */
  member(owner: ScopedExpression, key: string): ScopedExpression | undefined {
    return this.memberOfResolved(this.follow(owner), key);
  }

  private memberOfResolved(
    { node, scope }: ScopedExpression,
    key: string,
  ): ScopedExpression | undefined {
    if (ts.isObjectLiteralExpression(node)) return this.property(node, scope, key) || undefined;
    if (ts.isArrayLiteralExpression(node) && !node.elements.some(ts.isSpreadElement)) {
      const element = node.elements[Number(key)];
      return element && { node: element, scope };
    }
    const declaration = this.memberDeclaration(node, key);
    return declaration && this.valueOf(declaration, scope);
  }

  /** The class name that `Type.name` or `new Type().constructor.name` evaluates to. */
  classNamedBy({ node, scope }: ScopedExpression): string | undefined {
    if (!ts.isPropertyAccessExpression(node) || node.name.text !== 'name') return undefined;
    let type = this.follow({ node: node.expression, scope });
    if (ts.isPropertyAccessExpression(type.node) && type.node.name.text === 'constructor') {
      const instance = this.follow({ node: type.node.expression, scope: type.scope });
      if (!ts.isNewExpression(instance.node)) return undefined;
      type = { node: instance.node.expression, scope };
    }
    if (type.node.kind === ts.SyntaxKind.ThisKeyword) return undefined;
    const declaration = this.references.declarationOf(lastNameOf(type.node));
    return declaration && ts.isClassDeclaration(declaration) ? nameOf(declaration) : undefined;
  }

  private followOnce({ node, scope }: ScopedExpression): ScopedExpression | undefined {
    if (isTransparent(node)) return { node: node.expression, scope };
    if (ts.isIdentifier(node)) {
      const declaration = this.references.declarationOf(node);
      return declaration && this.valueOf(declaration, scope);
    }
    if (ts.isPropertyAccessExpression(node)) {
      return this.member({ node: node.expression, scope }, node.name.text);
    }
    if (ts.isElementAccessExpression(node)) {
      const key = this.follow({ node: node.argumentExpression, scope }).node;
      if (!ts.isStringLiteralLike(key) && !ts.isNumericLiteral(key)) return undefined;
      return this.member({ node: node.expression, scope }, key.text);
    }
    if (!ts.isCallExpression(node)) return undefined;
    if (ts.isPropertyAccessExpression(node.expression) && node.arguments[0]) {
      if (node.expression.getText() === 'Object.freeze') return { node: node.arguments[0], scope };
    }
    const callee = this.functionOf({ node: node.expression, scope });
    const result = callee && returnedExpression(callee);
    return result && { node: result, scope: bindArguments(scope, callee, node) };
  }

  /** The function declaration or function expression that a value resolves to. */
  functionOf(value: ScopedExpression): TS.SignatureDeclaration | undefined {
    if (ts.isPropertyAccessExpression(value.node)) return this.methodOf(value.node, value.scope);
    return this.declaredFunctionOf(this.follow(value));
  }

  /**
   * Follows the receiver only once. Following it twice would double the work for each call in a
   * chain such as `query.where().orderBy().limit()`.
   */
  private methodOf(
    access: TS.PropertyAccessExpression,
    scope: ArgumentScope,
  ): TS.SignatureDeclaration | undefined {
    const receiver = this.follow({ node: access.expression, scope });
    const member = this.memberOfResolved(receiver, access.name.text);
    if (member) return this.declaredFunctionOf(this.follow(member));
    const declaration = this.memberDeclaration(receiver.node, access.name.text);
    return declaration && ts.isFunctionLike(declaration) ? declaration : undefined;
  }

  private declaredFunctionOf({
    node,
    scope,
  }: ScopedExpression): TS.SignatureDeclaration | undefined {
    if (ts.isFunctionLike(node)) return node;
    const declaration = ts.isPropertyAccessExpression(node)
      ? this.memberDeclaration(this.follow({ node: node.expression, scope }).node, node.name.text)
      : this.references.declarationOf(node);
    return declaration && ts.isFunctionLike(declaration) ? declaration : undefined;
  }

  /**
   * Looks up a property in an object literal. Returns `false` if the property is certainly absent,
   * and `undefined` if the value cannot be determined.
   */
  private property(
    object: TS.ObjectLiteralExpression,
    scope: ArgumentScope,
    key: string,
  ): ScopedExpression | false | undefined {
    for (const property of [...object.properties].reverse()) {
      if (ts.isSpreadAssignment(property)) {
        const spread = this.follow({ node: property.expression, scope });
        if (!ts.isObjectLiteralExpression(spread.node) || spread.node === object) {
          return this.member(spread, key);
        }
        const found = this.property(spread.node, spread.scope, key);
        if (found !== false) return found;
      } else if (this.keyOf(property.name, scope) === key) {
        if (this.isAssigned(property)) return undefined;
        if (ts.isPropertyAssignment(property)) return { node: property.initializer, scope };
        if (ts.isShorthandPropertyAssignment(property)) return { node: property.name, scope };
        return this.valueOf(property, scope);
      }
    }
    return false;
  }

  private keyOf(name: TS.PropertyName, scope: ArgumentScope): string | undefined {
    const key = ts.isComputedPropertyName(name)
      ? this.follow({ node: name.expression, scope }).node
      : name;
    const isFixed = key === name || ts.isStringLiteralLike(key);
    return isFixed ? (key as TS.Identifier).text : undefined;
  }

  /**
   * The declaration of a class, enum or module member, unless a subclass may override the member.
   */
  private memberDeclaration(owner: TS.Expression, key: string): TS.Declaration | undefined {
    const { references } = this;
    const symbol = references.checker
      .getTypeAtLocation(owner)
      .getNonNullableType()
      .getProperties()
      .find(({ name }) => name === key);
    const declaration = symbol && references.resolveAlias(symbol).valueDeclaration;
    if (declaration === undefined || !ts.isClassLike(declaration.parent)) return declaration;
    const named = references.declarationOf(lastNameOf(owner));
    const isClassItself =
      named && ts.isClassLike(named) && owner.kind !== ts.SyntaxKind.ThisKeyword;
    if (isClassItself || ts.isNewExpression(owner)) return declaration;
    const isOverridden = references
      .subclassesOf(declaration.parent)
      .some(({ members }) => members.some((member) => nameOf(member) === key));
    return isOverridden ? undefined : declaration;
  }

  private valueOf(declaration: TS.Node, scope: ArgumentScope): ScopedExpression | undefined {
    if (ts.isBindingElement(declaration)) return this.destructured(declaration, scope);
    const node = this.writtenValueOf(declaration, scope);
    return node && { node, scope };
  }

  private writtenValueOf(declaration: TS.Node, scope: ArgumentScope): TS.Expression | undefined {
    if (ts.isEnumMember(declaration)) return declaration.initializer;
    if (ts.isExportAssignment(declaration)) return declaration.expression;
    if (ts.isGetAccessor(declaration)) return returnedExpression(declaration);
    if (ts.isVariableDeclaration(declaration)) {
      return isConstant(declaration) ? declaration.initializer : undefined;
    }
    if (ts.isPropertyDeclaration(declaration)) {
      const isFixed = hasModifier(declaration, 'Readonly') || !this.isAssigned(declaration);
      return isFixed ? declaration.initializer : undefined;
    }
    if (!ts.isParameter(declaration) || declaration.dotDotDotToken) return undefined;
    if (this.isAssigned(declaration)) return undefined;
    const given = scope.get(declaration);
    if (given === undefined) this.unboundParameters.add(declaration);
    return given && (given[0] ?? declaration.initializer);
  }

  private destructured(
    element: TS.BindingElement,
    scope: ArgumentScope,
  ): ScopedExpression | undefined {
    const { parent: pattern } = element;
    if (!ts.isObjectBindingPattern(pattern) || element.dotDotDotToken) return undefined;
    const key = this.keyOf((element.propertyName ?? element.name) as TS.PropertyName, scope);
    const owner = this.valueOf(pattern.parent, scope);
    return owner && key !== undefined ? this.member(owner, key) : undefined;
  }

  private isAssigned(declaration: TS.Node): boolean {
    const { FirstAssignment, LastAssignment } = ts.SyntaxKind;
    return this.references.identifiersNamed(nameOf(declaration) ?? '').some((name) => {
      const { parent } = accessOf(name);
      if (!ts.isBinaryExpression(parent) || parent.left !== accessOf(name)) return false;
      const { kind } = parent.operatorToken;
      if (kind < FirstAssignment || kind > LastAssignment) return false;
      return this.references.symbolOf(name)?.declarations?.some((each) => each === declaration);
    });
  }
}

/**
 * Returns a copy of `scope` that also maps the function's parameters to the arguments of `call`.
 */
export function bindArguments(
  scope: ArgumentScope,
  callee: TS.SignatureDeclaration,
  call: TS.CallExpression,
): ArgumentScope {
  const bound = new Map(scope);
  const parameters = callee.parameters.filter((parameter) => nameOf(parameter) !== 'this');
  for (const [index, parameter] of parameters.entries()) {
    const given = call.arguments.slice(index, parameter.dotDotDotToken ? undefined : index + 1);
    // Argument positions are unknown after a spread, so the spread goes first and stops resolution.
    const spreads = call.arguments.slice(0, index).filter(ts.isSpreadElement);
    bound.set(parameter, [...spreads, ...given]);
  }
  return bound;
}

/**
 * The returned expression of a function whose body has only variable statements and one `return`.
 */
export function returnedExpression(callee: TS.SignatureDeclaration): TS.Expression | undefined {
  const { body } = callee as TS.FunctionLikeDeclaration;
  if (body === undefined || !ts.isBlock(body)) return body;
  const [only, other] = body.statements.filter((each) => !ts.isVariableStatement(each));
  return only && !other && ts.isReturnStatement(only) ? only.expression : undefined;
}
