import type TS from 'typescript';
import type { AppModel } from './app-model.js';
import { ts } from './compiler.js';
import { type ValueUsage, usageOfParameter } from './value-usage.js';
import type { EventSite } from './site-finder.js';
import { nameOf, innerExpression } from './syntax.js';

/** What an emit gives. Where that is written in place, its `node` tells more than its widened type. */
interface EmittedValue {
  readonly type: TS.Type;
  readonly node?: TS.Expression | undefined;
}

const MAX_DEPTH = 5;

/** Compares what emits give with what handlers take. */
export class PayloadChecker {
  private readonly checker: TS.TypeChecker;

  constructor(private readonly app: AppModel) {
    this.checker = app.checker;
  }

  /** The parameters through which a handler gets an event's arguments, if it does so. */
  parametersOf({ handler, options, scope }: EventSite): TS.ParameterDeclaration[] | undefined {
    const has = (key: string): boolean =>
      !!options &&
      !!this.checker.getTypeAtLocation(options).getProperty(key) &&
      this.app.values.member({ node: options, scope }, key)?.node.kind !==
        ts.SyntaxKind.FalseKeyword;
    if (handler === undefined || has('envelope') || has('batch')) return undefined;
    return handler.parameters.filter((each) => nameOf(each) !== 'this' && !each.dotDotDotToken);
  }

  /** What a handler needs and an emit does not give, whatever a cast says. */
  mismatch(emit: EventSite, handler: EventSite): string | undefined {
    const { args } = emit;
    if (args === undefined || args.some(ts.isSpreadElement)) return undefined;
    for (const [index, parameter] of (this.parametersOf(handler) ?? []).entries()) {
      const usage = usageOfParameter(parameter, this.app.references);
      const path = index === 0 ? 'payload' : `argument ${index + 1}`;
      const wanted = this.checker.getTypeAtLocation(parameter);
      const fault = args[index]
        ? this.compare(this.given(args[index]), wanted, usage, [path])
        : this.describeMissing(wanted, usage, [path]);
      if (fault) return fault;
    }
    return undefined;
  }

  /** What a cast claims of a value, and the value does not have. */
  mismatchHiddenBy(cast: TS.Expression): string | undefined {
    if (innerExpression(cast) === cast) return undefined;
    return this.compare(this.given(cast), this.checker.getTypeAtLocation(cast), {}, ['payload']);
  }

  /** Whether the compiler takes an expression for a type. An object written in place must have no more. */
  isAssignable(node: TS.Expression, wanted: TS.Type): boolean {
    const { checker } = this;
    if (wanted.flags & (ts.TypeFlags.Any | ts.TypeFlags.Unknown)) return true;
    const isLiteral = ts.isObjectLiteralExpression(node) || ts.isArrayLiteralExpression(node);
    if (isLiteral && wanted.isUnion())
      return wanted.types.some((each) => this.isAssignable(node, each));
    const isTypeAssignable = checker.isTypeAssignableTo(checker.getTypeAtLocation(node), wanted);
    if (ts.isArrayLiteralExpression(node) && !isTypeAssignable && checker.isArrayType(wanted)) {
      return node.elements.every((element) =>
        this.isAssignable(element, wanted.getNumberIndexType()!),
      );
    }
    if (!ts.isObjectLiteralExpression(node) || !isObject(wanted)) return isTypeAssignable;
    const given = { type: checker.getTypeAtLocation(node), node };
    const isClosed = !wanted.getStringIndexType() && wanted.getProperties().length > 0;
    if (
      isClosed &&
      node.properties.some((each) => each.name && !wanted.getProperty(nameOf(each) ?? ''))
    ) {
      return false;
    }
    return wanted.getProperties().every((property) => {
      const field = this.field(given, property.name, (value) => ({
        type: checker.getTypeAtLocation(value),
        node: value,
      }));
      if (field === undefined) return isOptional(property);
      const type = checker.getTypeOfSymbol(property);
      return field.node
        ? this.isAssignable(field.node, type)
        : checker.isTypeAssignableTo(field.type, type);
    });
  }

  /** A value without its casts, and a constant as it was made. */
  private given(expression: TS.Expression): EmittedValue {
    const node = innerExpression(expression);
    const declaration = ts.isIdentifier(node) && this.app.references.declarationOf(node);
    // An object that is used elsewhere too may have been given more fields there.
    if (declaration && ts.isVariableDeclaration(declaration) && declaration.initializer) {
      const isUsedOnce = this.app.references.usesOf(declaration).length === 1;
      const initializer = innerExpression(declaration.initializer);
      if (isUsedOnce && ts.isObjectLiteralExpression(initializer)) return this.given(initializer);
    }
    // `value!` is no cast that hides anything.
    const typed =
      ts.isNonNullExpression(expression) && expression.expression === node ? expression : node;
    return { type: this.checker.getTypeAtLocation(typed), node };
  }

  private field(
    { type, node }: EmittedValue,
    name: string,
    read = (value: TS.Expression): EmittedValue => this.given(value),
  ): EmittedValue | undefined {
    const property = this.checker.getPropertyOfType(this.checker.getApparentType(type), name);
    if (property === undefined) return undefined;
    const { valueDeclaration: written } = property;
    if (written && written.parent === node) {
      if (ts.isPropertyAssignment(written)) return read(written.initializer);
      if (ts.isShorthandPropertyAssignment(written)) return read(written.name);
    }
    return { type: this.checker.getTypeOfSymbol(property) };
  }

  private compare(
    given: EmittedValue,
    wanted: TS.Type | undefined,
    usage: ValueUsage,
    path: string[],
  ): string | undefined {
    const { checker } = this;
    const { type } = given;
    if (wanted && isOpaqueType(wanted)) wanted = undefined;
    if (isOpaqueType(type) || path.length > MAX_DEPTH) return undefined;
    if (wanted && checker.isTypeAssignableTo(type, wanted) && !isNullish(type)) return undefined;
    const first = <Item>(
      items: Iterable<Item>,
      test: (item: Item) => string | undefined,
    ): string | undefined => [...items].map(test).find(Boolean);
    if (type.isUnion())
      return first(type.types, (each) => this.compare({ type: each }, wanted, usage, path));
    if (isNullish(type)) {
      const isAllowed = wanted && checker.isTypeAssignableTo(type, wanted) && !usage.fields?.size;
      return isAllowed ? undefined : this.describeMissing(wanted, usage, path);
    }
    const kind = wanted?.getNonNullableType();
    if (kind?.isUnion()) {
      const faults = kind.types.map((each) => this.compare(given, each, usage, path));
      if (!faults.every(Boolean)) return undefined;
      return kind.types.some(isObject) ? faults[0] : this.describeWrongType(type, kind, path);
    }
    if (kind && !(isObject(type) && isObject(kind))) {
      // A `string` may well hold the one that is asked for.
      const mayFit =
        checker.isTypeAssignableTo(kind, type) || checker.isTypeAssignableTo(type, kind);
      return mayFit ? undefined : this.describeWrongType(type, kind, path);
    }
    const isObjectLiteral = given.node !== undefined && ts.isObjectLiteralExpression(given.node);
    // What an untyped handler reads may be there, unless the object is written out.
    if (!kind && !isObjectLiteral) return undefined;
    if (kind && checker.isArrayType(kind) && checker.isArrayType(type)) return undefined;
    // A field that is passed on whole may have the type of another layer, such as an entity's.
    if (!usage.fields && path.length > 1 && !isObjectLiteral) return undefined;
    const fields = usage.fields ?? new Map(kind?.getProperties().map(({ name }) => [name, {}]));
    return first(fields, ([name, inner]) => {
      const property = kind?.getProperty(name);
      const fieldType = property && checker.getTypeOfSymbol(property);
      const field = this.field(given, name);
      if (field) return this.compare(field, fieldType, inner, [...path, name]);
      if (type.getStringIndexType() || (property && isOptional(property))) return undefined;
      return this.describeMissing(fieldType, inner, [...path, name]);
    });
  }

  private describeMissing(
    wanted: TS.Type | undefined,
    usage: ValueUsage,
    path: string[],
  ): string | undefined {
    const mayBeMissing = wanted && (wanted.isUnion() ? wanted.types : [wanted]).some(isNullish);
    // Nothing is asked of an untyped argument until one of its fields is read.
    const isRequired = (wanted && !isOpaqueType(wanted)) || path.length > 1 || !!usage.fields?.size;
    return usage.isOptional || mayBeMissing || !isRequired
      ? undefined
      : `${path.join('.')} is missing`;
  }

  private describeWrongType(given: TS.Type, wanted: TS.Type, path: string[]): string {
    const actual = this.checker.typeToString(given);
    const expected = this.checker.typeToString(wanted);
    return `${path.join('.')} is ${actual}, not ${expected}`;
  }
}

/** A type that says nothing of a value's fields. */
export function isOpaqueType(type: TS.Type): boolean {
  const { Any, Unknown, Never, Instantiable, NonPrimitive } = ts.TypeFlags;
  return (
    (type.flags & (Any | Unknown | Never | Instantiable | NonPrimitive)) !== 0 &&
    !(type.flags & ts.TypeFlags.StringLike)
  );
}

export function isNullish(type: TS.Type): boolean {
  return (type.flags & (ts.TypeFlags.Undefined | ts.TypeFlags.Null | ts.TypeFlags.Void)) !== 0;
}

function isObject(type: TS.Type): boolean {
  return type.isIntersection()
    ? type.types.every(isObject)
    : (type.flags & ts.TypeFlags.Object) !== 0;
}

export function isOptional(property: TS.Symbol): boolean {
  return (property.flags & ts.SymbolFlags.Optional) !== 0;
}
