import type TS from 'typescript';
import { ts } from './compiler.js';
import { type Library, libraryOf } from './libraries.js';
import type { ReferenceIndex } from './reference-index.js';
import { decoratorsOf, lastNameOf, nameOf, innerExpression } from './syntax.js';
import type { ValueResolver } from './value-resolver.js';

export type CallRole = 'emit' | 'listen' | 'wait' | 'decorate';

/** The role of an emitter method, and the argument indexes of the event name and the listener. */
interface MethodShape {
  readonly role: CallRole;
  readonly nameAt?: number;
  readonly listenerAt?: number;
}

const methodEntries = (names: string, method: MethodShape): [string, MethodShape][] =>
  names.split(' ').map((name) => [name, method]);

const METHODS = new Map<string, MethodShape>([
  ...methodEntries('emit emitAsync emitSerial emitEach publish', { role: 'emit' }),
  ...methodEntries('publishWith', { role: 'emit', nameAt: 1 }),
  ...methodEntries('on once addListener prependListener prependOnceListener', {
    role: 'listen',
    listenerAt: 1,
  }),
  ...methodEntries('many prependMany', { role: 'listen', listenerAt: 2 }),
  ...methodEntries('waitFor waitForAny waitForAll waitForMany observe iterate', { role: 'wait' }),
]);

/** RxJS and Node functions that take an emitter and then an event name. */
const WAITING_FUNCTIONS = ['fromEvent', 'once', 'on'];

/** Describes an expression whose type is `EventEmitter2`, the bus, or a subclass of either. */
export interface EmitterInfo {
  readonly library: Library;
  /** The app's subclass of the emitter, if the expression is an instance of a subclass. */
  readonly subclass: TS.ClassLikeDeclaration | undefined;
}

/** A call that passes an event name to @nestjs/event-emitter or to this library. */
export interface LibraryCall {
  readonly call: TS.CallExpression;
  readonly library: Library;
  readonly role: CallRole;
  readonly method: string;
  readonly name: TS.Expression;
  /** The emitter expression that the call acts on. Absent for a decorator. */
  readonly receiver?: TS.Expression;
  readonly subclass?: TS.ClassLikeDeclaration | undefined;
  /**
   * Whether the app constructed or subclassed the emitter, so the module's options do not apply.
   */
  readonly isStandalone?: boolean;
  /** The name of the bus that the call uses, or `undefined` for the default bus. */
  readonly bus?: string | undefined;
  readonly listener?: TS.Expression | undefined;
  readonly options?: TS.Expression | undefined;
  /**
   * The arguments of an emit after the event name. Absent for `bus.event(name)`, because the
   * arguments go to a later call on the returned handle.
   */
  readonly args?: readonly TS.Expression[] | undefined;
}

/** Recognises calls to either event library, by the declaration that each callee resolves to. */
export class CallParser {
  constructor(
    private readonly references: ReferenceIndex,
    private readonly values: ValueResolver,
  ) {}

  parse(call: TS.CallExpression): LibraryCall | undefined {
    const callee = innerExpression(call.expression);
    if (call.arguments.length === 0) return undefined;
    return (
      this.parseDecorator(call, callee) ??
      this.parseMethod(call, callee) ??
      this.parseWaitFunction(call, callee)
    );
  }

  emitterOf(node: TS.Expression): EmitterInfo | undefined {
    const type = this.typeOf(node);
    const library = libraryOf(this.libraryTypesOf(type)[0]);
    return library && { library, subclass: subclassOf(type) };
  }

  private typeOf(node: TS.Expression): TS.Type {
    const { checker } = this.references;
    return checker.getApparentType(checker.getTypeAtLocation(node).getNonNullableType());
  }

  /** The declarations, in either library, from which a type gets its emitter methods. */
  private libraryTypesOf(type: TS.Type): TS.Node[] {
    const members = ['emit', 'on', 'emitAsync'].flatMap((name) => type.getProperty(name) ?? []);
    const subclass = subclassOf(type);
    return [
      ...members.flatMap(({ declarations = [] }) => declarations.map(({ parent }) => parent)),
      ...(subclass ? this.references.basesOf(subclass) : []),
    ].filter(libraryOf);
  }

  /**
   * Whether the library declares the method, or the app overrides such a method. A subclass may add
   * a method of its own, such as `publish`, whose name the other library happens to use.
   */
  private isLibraryMethod(receiver: TS.Expression, method: string): boolean {
    const type = this.typeOf(receiver);
    const inherited = this.libraryTypesOf(type).map((each) =>
      this.references.checker.getTypeAtLocation(each),
    );
    return [type, ...inherited].some((each) =>
      each.getProperty(method)?.declarations?.some(libraryOf),
    );
  }

  private parseDecorator(call: TS.CallExpression, callee: TS.Expression): LibraryCall | undefined {
    if (!ts.isIdentifier(callee) && nameOf(callee) !== 'OnEvent') return undefined;
    const [name, options] = call.arguments as unknown as [TS.Expression, TS.Expression?];
    const found = this.libraryFunction(callee, 'OnEvent');
    if (found === undefined) return undefined;
    const option = options && this.values.member({ node: options, scope: new Map() }, 'bus');
    const bus = found.bus ?? this.busName(option?.node);
    return {
      call,
      library: found.library,
      role: 'decorate',
      method: 'OnEvent',
      name,
      options,
      bus,
    };
  }

  private parseMethod(call: TS.CallExpression, callee: TS.Expression): LibraryCall | undefined {
    if (!ts.isPropertyAccessExpression(callee) && !ts.isElementAccessExpression(callee))
      return undefined;
    const key = ts.isPropertyAccessExpression(callee) ? callee.name : callee.argumentExpression;
    if (ts.isElementAccessExpression(callee) && !ts.isStringLiteralLike(key)) return undefined;
    const method = (key as TS.Identifier).text;
    const receiver = callee.expression;
    const known = method === 'event' ? { role: roleOfHandle(call) } : METHODS.get(method);
    const { role, nameAt = 0, listenerAt }: Partial<MethodShape> = known ?? {};
    const name = call.arguments[nameAt];
    const emitter = role && name && this.emitterOf(receiver);
    if (!emitter || !this.isLibraryMethod(receiver, method)) return undefined;
    // Skip the handle that `bus.event(name)` returns: its methods take no event name.
    const owner = this.references.declarationOf(key)?.parent;
    if (owner && libraryOf(owner) && /Event(Handle)?$/.test(nameOf(owner) ?? '')) return undefined;
    // Skip `super.emit()` inside an override of `emit()`, and likewise for other methods. The
    // override only forwards arguments, and calls to the override already count as library calls.
    const isOverride = nameOf(ts.findAncestor(call, ts.isClassElement) ?? call) === method;
    if (isOverride && receiver.kind === ts.SyntaxKind.SuperKeyword) return undefined;
    const [listener, options] = listenerAt ? call.arguments.slice(listenerAt) : [];
    const args =
      role === 'emit' && method !== 'event' ? call.arguments.slice(nameAt + 1) : undefined;
    const bus = emitter.subclass ? nameOf(emitter.subclass) : this.busOf(receiver);
    const isStandalone =
      !!emitter.subclass ||
      ts.isNewExpression(this.values.follow({ node: receiver, scope: new Map() }).node);
    return {
      call,
      ...emitter,
      isStandalone,
      role,
      method,
      name,
      receiver,
      bus,
      listener,
      options,
      args,
    };
  }

  private parseWaitFunction(
    call: TS.CallExpression,
    callee: TS.Expression,
  ): LibraryCall | undefined {
    const [receiver, name] = call.arguments;
    if (!ts.isIdentifier(callee) || !WAITING_FUNCTIONS.includes(callee.text) || !name)
      return undefined;
    const emitter = this.emitterOf(receiver!);
    return (
      emitter && { call, ...emitter, role: 'wait', method: callee.text, name, receiver: receiver! }
    );
  }

  /**
   * Checks whether `callee` is the library function `name`: imported directly, assigned to another
   * constant, or returned by `decoratorsFor()`.
   */
  private libraryFunction(
    callee: TS.Expression,
    name: string,
  ): { library: Library; bus?: string | undefined } | undefined {
    const { node } = this.values.follow({ node: callee, scope: new Map() });
    const declaration = this.references.declarationOf(lastNameOf(node));
    if (declaration === undefined) return undefined;
    const source = ts.isBindingElement(declaration)
      ? (declaration.propertyName ?? declaration.name).getText() === name &&
        declaration.parent.parent.initializer
      : nameOf(node) === name && (node as TS.PropertyAccessExpression).expression;
    const sourceValue = source && this.values.follow({ node: source, scope: new Map() }).node;
    if (sourceValue && ts.isCallExpression(sourceValue)) {
      const factory = this.references.libraryExportOf(lastNameOf(sourceValue.expression));
      if (factory?.name !== 'decoratorsFor') return undefined;
      return { library: 'new', bus: this.busName(sourceValue.arguments[0]) };
    }
    const library = nameOf(declaration) === name ? libraryOf(declaration) : undefined;
    return library && { library };
  }

  /** The bus name in the `@InjectEmitter()` decorator of the receiver's parameter or field. */
  private busOf(receiver: TS.Expression): string | undefined {
    const declaration = this.references.declarationOf(lastNameOf(innerExpression(receiver)));
    for (const { expression } of declaration ? decoratorsOf(declaration) : []) {
      if (!ts.isCallExpression(expression)) continue;
      const found = this.libraryFunction(expression.expression, 'InjectEmitter');
      if (found) return found.bus ?? this.busName(expression.arguments[0]);
    }
    return undefined;
  }

  private busName(given: TS.Expression | undefined): string | undefined {
    const node = given && this.values.follow({ node: given, scope: new Map() }).node;
    const name = node && (ts.isStringLiteralLike(node) ? node.text : node.getText());
    return name === 'default' ? undefined : name;
  }
}

function subclassOf(type: TS.Type): TS.ClassLikeDeclaration | undefined {
  const declaration = type.getSymbol()?.declarations?.find(ts.isClassLike);
  return libraryOf(declaration) ? undefined : declaration;
}

/**
 * The role of a `bus.event(name)` call, judged by the method called on the handle. A handle that is
 * stored or passed on counts as an emit, because other code may emit through the handle.
 */
function roleOfHandle({ parent }: TS.CallExpression): CallRole {
  const method = ts.isPropertyAccessExpression(parent) ? parent.name.text : 'emit';
  return method === 'emit' ? 'emit' : 'wait';
}
