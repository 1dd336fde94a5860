import type TS from 'typescript';
import type { AppModel } from './app-model.js';
import { ts } from './compiler.js';
import { type ValueUsage, usageOfParameter } from './value-usage.js';
import { type EventSite, pairedTypesOf } from './site-finder.js';
import { innerExpression, isWithin, nameOf } from './syntax.js';
import { isNullish, isObject, isOpaqueType } from './types.js';

/** A value passed to an emit. For a literal, `node` is more precise than the widened `type`. */
interface EmittedValue {
  readonly type: TS.Type;
  readonly node?: TS.Expression | undefined;
  /**
   * Whether the value may differ from one event name to the next. A union then fits if any of its
   * members fits, because the other members may belong to other events.
   */
  readonly variesWithName?: boolean | undefined;
}

const MAX_DEPTH = 5;

/** Compares the arguments of emits with the parameters of handlers. */
export class PayloadChecker {
  private readonly checker: TS.TypeChecker;

  constructor(private readonly app: AppModel) {
    this.checker = app.checker;
  }

  /**
   * The handler's parameters that receive the event's arguments. Returns `undefined` if the handler
   * is unknown, or receives an envelope or a batch instead.
   */
  parametersOf({ handler, options, scope }: EventSite): TS.ParameterDeclaration[] | undefined {
    const has = (key: string): boolean =>
      !!options &&
      !!this.checker.getTypeAtLocation(options).getProperty(key) &&
      this.app.values.member({ node: options, scope }, key)?.node.kind !==
        ts.SyntaxKind.FalseKeyword;
    if (handler === undefined || has('envelope') || has('batch')) return undefined;
    return handler.parameters.filter((each) => nameOf(each) !== 'this' && !each.dotDotDotToken);
  }

  /**
   * Describes the first value that the handler needs and the emit does not supply. Ignores casts.
   *
   * @param name The event to compare, for an emit that has several names.
   */
  mismatch(emit: EventSite, handler: EventSite, name?: string): string | undefined {
    const { args } = emit;
    if (args === undefined || args.some(ts.isSpreadElement)) return undefined;
    for (const [index, parameter] of (this.parametersOf(handler) ?? []).entries()) {
      const usage = usageOfParameter(parameter, this.app.references);
      const path = index === 0 ? 'payload' : `argument ${index + 1}`;
      const wanted = this.checker.getTypeAtLocation(parameter);
      const fault = args[index]
        ? this.valuesOf(emit, name, index)
            .map((value) => this.compare(value, wanted, usage, [path]))
            .find(Boolean)
        : this.describeMissing(wanted, usage, [path]);
      if (fault) return fault;
    }
    return undefined;
  }

  /**
   * Describes how a value differs from the type that the value is cast to, if there is a
   * difference.
   */
  mismatchHiddenBy(cast: TS.Expression): string | undefined {
    if (innerExpression(cast) === cast) return undefined;
    return this.compare(this.given(cast), this.checker.getTypeAtLocation(cast), {}, ['payload']);
  }

  /**
   * Whether the compiler would accept `node` as a `wanted`, including the excess property check on
   * object literals.
   */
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

  /** The values that an emit may pass as the argument at `index` of the event `name`. */
  private valuesOf(emit: EventSite, name: string | undefined, index: number): EmittedValue[] {
    const paired = pairedTypesOf(emit, name, index);
    if (paired) return paired.map((type) => ({ type }));
    const argument = emit.args![index]!;
    const isBuiltByWrapper = emit.isNameFromWrapper && !isWithin(argument, emit.at);
    const hasSeveralNames = emit.names.length + emit.unresolvedNames.length > 1;
    return [{ ...this.given(argument), variesWithName: hasSeveralNames || isBuiltByWrapper }];
  }

  /** Whether a value may have fields that its type does not list, as after `...record`. */
  private mayHaveMoreFields({ type, node }: EmittedValue): boolean {
    if (isOpaqueType(type) || type.getStringIndexType()) return true;
    const properties = node && ts.isObjectLiteralExpression(node) ? [...node.properties] : [];
    return properties.filter(ts.isSpreadAssignment).some(({ expression }) => {
      const spread = this.checker.getTypeAtLocation(expression).getNonNullableType();
      return this.mayHaveMoreFields({ type: spread });
    });
  }

  /** Strips casts from an expression, and resolves a single-use variable to its object literal. */
  private given(expression: TS.Expression): EmittedValue {
    const node = innerExpression(expression);
    const declaration = ts.isIdentifier(node) && this.app.references.declarationOf(node);
    // Trust the literal only if the variable is used once, since other code could add fields.
    if (declaration && ts.isVariableDeclaration(declaration) && declaration.initializer) {
      const isUsedOnce = this.app.references.usesOf(declaration).length === 1;
      const initializer = innerExpression(declaration.initializer);
      if (isUsedOnce && ts.isObjectLiteralExpression(initializer)) return this.given(initializer);
    }
    // Keep the type of `value!`, because a non-null assertion hides no fields.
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
    const { type, variesWithName } = given;
    if (wanted && isOpaqueType(wanted)) wanted = undefined;
    const parts = type.isIntersection() ? type.types : [type];
    if (parts.some(isOpaqueType) || path.length > MAX_DEPTH) return undefined;
    if (wanted && checker.isTypeAssignableTo(type, wanted) && !isNullish(type)) return undefined;
    const first = <Item>(
      items: Iterable<Item>,
      test: (item: Item) => string | undefined,
    ): string | undefined => [...items].map(test).find(Boolean);
    if (type.isUnion()) {
      const faults = type.types.map((each) =>
        this.compare({ type: each, variesWithName }, wanted, usage, path),
      );
      return variesWithName && !faults.every(Boolean) ? undefined : faults.find(Boolean);
    }
    if (isNullish(type)) {
      const isAllowed = wanted && checker.isTypeAssignableTo(type, wanted) && !usage.fields?.size;
      const fault = `${given.node ? 'is' : 'may be'} ${checker.typeToString(type)}`;
      return isAllowed ? undefined : this.describeMissing(wanted, usage, path, fault);
    }
    const kind = wanted?.getNonNullableType();
    if (kind?.isUnion()) {
      const faults = kind.types.map((each) => this.compare(given, each, usage, path));
      if (!faults.every(Boolean)) return undefined;
      return kind.types.some(isObject) ? faults[0] : this.describeWrongType(type, kind, path);
    }
    if (kind && !(isObject(type) && isObject(kind))) {
      // Accept either direction: a `string` may hold the literal that the handler expects.
      const mayFit =
        checker.isTypeAssignableTo(kind, type) || checker.isTypeAssignableTo(type, kind);
      return mayFit ? undefined : this.describeWrongType(type, kind, path);
    }
    const isObjectLiteral = given.node !== undefined && ts.isObjectLiteralExpression(given.node);
    // With an untyped handler, only an object literal can prove that a field is missing.
    if (!kind && !isObjectLiteral) return undefined;
    if (kind && checker.isArrayType(kind) && checker.isArrayType(type)) return undefined;
    // Skip a nested field that the handler only passes on: its type may belong to another layer,
    // such as an ORM entity.
    if (!usage.fields && path.length > 1 && !isObjectLiteral) return undefined;
    const fields = usage.fields ?? new Map(kind?.getProperties().map(({ name }) => [name, {}]));
    return first(fields, ([name, inner]) => {
      const property = kind?.getProperty(name);
      const fieldType = property && checker.getTypeOfSymbol(property);
      const field = this.field(given, name);
      if (field)
        return this.compare({ ...field, variesWithName }, fieldType, inner, [...path, name]);
      if (this.mayHaveMoreFields(given) || (property && isOptional(property))) return undefined;
      return this.describeMissing(fieldType, inner, [...path, name]);
    });
  }

  private describeMissing(
    wanted: TS.Type | undefined,
    usage: ValueUsage,
    path: string[],
    fault = 'is missing',
  ): string | undefined {
    const mayBeMissing = wanted && (wanted.isUnion() ? wanted.types : [wanted]).some(isNullish);
    // An untyped argument is required only if the handler reads a field of the argument.
    const isRequired = (wanted && !isOpaqueType(wanted)) || path.length > 1 || !!usage.fields?.size;
    return usage.isOptional || mayBeMissing || !isRequired
      ? undefined
      : `${path.join('.')} ${fault}`;
  }

  private describeWrongType(given: TS.Type, wanted: TS.Type, path: string[]): string {
    const actual = this.checker.typeToString(given);
    const expected = this.checker.typeToString(wanted);
    return `${path.join('.')} is ${actual}, not ${expected}`;
  }
}

export function isOptional(property: TS.Symbol): boolean {
  return (property.flags & ts.SymbolFlags.Optional) !== 0;
}
