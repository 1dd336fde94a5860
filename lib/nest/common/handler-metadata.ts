import 'reflect-metadata';
import { types } from 'node:util';
import type { SubscriptionOptions } from '../../core/internal.js';
import { coversAny, isPattern, type Name } from '../../core/shared.js';

const HANDLERS = Symbol.for('nestjs-typed-events.handlers');

/**
 * The metadata of one `@OnEvent` decorator. Stored by class and method name, so the metadata
 * survives when another decorator wraps the method.
 */
export interface HandlerDeclaration {
  readonly method: string | symbol;
  readonly parts: readonly Name[];
  readonly bus: string;
  readonly options: SubscriptionOptions;
  readonly isStatic: boolean;
}

function ownDeclarations(target: object): readonly HandlerDeclaration[] {
  return (Reflect.getOwnMetadata(HANDLERS, target) as HandlerDeclaration[] | undefined) ?? [];
}

export function declareHandler(prototype: object, declaration: HandlerDeclaration): void {
  Reflect.defineMetadata(HANDLERS, [...ownDeclarations(prototype), declaration], prototype);
}

/**
 * Returns the `@OnEvent` declarations of an instance or a prototype, inherited declarations first.
 * Reads no property of `target`.
 */
export function declarationsOf(target: unknown): readonly HandlerDeclaration[] {
  let found: readonly HandlerDeclaration[] = [];
  for (let level = target; isBelowObjectPrototype(level); level = prototypeOf(level)) {
    const own = ownDeclarations(level);
    if (own.length === 0) continue;
    // When a subclass repeats the parent's decorator on an override, only the subclass's decorator
    // counts.
    const fromSubclasses = found;
    const inherited = own.filter(
      (entry) => !fromSubclasses.some((other) => isSameDeclaration(entry, other)),
    );
    found = [
      ...inherited.map((entry) => excludeOverridden(fromSubclasses, entry)),
      ...fromSubclasses,
    ];
  }
  return found;
}

/**
 * Narrows an inherited declaration to exclude the events that a subclass's decorator on the same
 * method also selects.
 */
function excludeOverridden(
  fromSubclasses: readonly HandlerDeclaration[],
  entry: HandlerDeclaration,
): HandlerDeclaration {
  const mayOverlap = (part: Name): boolean =>
    coversAny(entry.parts, part) ||
    entry.parts.some((own) => coversAny([part], own) || (isPattern(own) && isPattern(part)));
  const except = fromSubclasses
    .filter(({ method, bus }) => method === entry.method && bus === entry.bus)
    .flatMap(({ parts }) => parts.filter(mayOverlap));
  return except.length === 0 ? entry : { ...entry, options: { ...entry.options, except } };
}

/** Lists the own and inherited methods of an instance or a prototype, without running getters. */
export function methodsOf(target: unknown): [key: string, method: object][] {
  const methods: [string, object][] = [];
  // Walk the prototype chain, but inspect only class prototypes. A proxy's traps may throw or have
  // side effects, and a plain object cannot have decorators.
  for (let level = target; isBelowObjectPrototype(level); level = prototypeOf(level)) {
    if (types.isProxy(level) || !Object.hasOwn(level, 'constructor')) continue;
    for (const key of Object.getOwnPropertyNames(level)) {
      const value: unknown = Object.getOwnPropertyDescriptor(level, key)!.value;
      if (key !== 'constructor' && typeof value === 'function') methods.push([key, value]);
    }
  }
  return methods;
}

function isBelowObjectPrototype(level: unknown): level is object {
  return typeof level === 'object' && level !== null && level !== Object.prototype;
}

function prototypeOf(value: object): unknown {
  try {
    return Object.getPrototypeOf(value);
  } catch {
    // The value is a proxy whose `getPrototypeOf` trap threw. Treat it as having no prototype.
    return null;
  }
}

function isSameDeclaration(a: HandlerDeclaration, b: HandlerDeclaration): boolean {
  return (
    a.method === b.method &&
    a.bus === b.bus &&
    a.parts.length === b.parts.length &&
    a.parts.every((part) => b.parts.includes(part))
  );
}

export function handlerName(target: object, method: string | symbol): string {
  const type: unknown = typeof target === 'function' ? target : target.constructor;
  return `${(type as { name?: string } | undefined)?.name || 'anonymous class'}.${String(method)}`;
}
