import 'reflect-metadata';
import { types } from 'node:util';
import type { SubscriptionOptions } from '../../core/internal.js';
import { coversAny, isPattern, type Name } from '../../core/shared.js';

const HANDLERS = Symbol.for('nestjs-typed-events.handlers');

/** One `@OnEvent`. It is kept by class and method name, so a wrapped method keeps it. */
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

/** The handlers of an instance or a prototype, inherited ones first. Reads none of its properties. */
export function declarationsOf(target: unknown): readonly HandlerDeclaration[] {
  let found: readonly HandlerDeclaration[] = [];
  for (let level = target; isOwnLevel(level); level = prototypeOf(level)) {
    const own = ownDeclarations(level);
    if (own.length === 0) continue;
    // A subclass that repeats its parent's decorator on an override replaces it.
    const nearer = found;
    const inherited = own.filter((entry) => !nearer.some((other) => isSame(entry, other)));
    found = [...inherited.map((entry) => yieldingTo(nearer, entry)), ...nearer];
  }
  return found;
}

/** An inherited decorator leaves to a subclass's own the events that both select. */
function yieldingTo(
  nearer: readonly HandlerDeclaration[],
  entry: HandlerDeclaration,
): HandlerDeclaration {
  const mayOverlap = (part: Name): boolean =>
    coversAny(entry.parts, part) ||
    entry.parts.some((own) => coversAny([part], own) || (isPattern(own) && isPattern(part)));
  const except = nearer
    .filter(({ method, bus }) => method === entry.method && bus === entry.bus)
    .flatMap(({ parts }) => parts.filter(mayOverlap));
  return except.length === 0 ? entry : { ...entry, options: { ...entry.options, except } };
}

/** The methods that an instance or a prototype has or inherits. Runs none of its getters. */
export function methodsOf(target: unknown): [key: string, method: object][] {
  const methods: [string, object][] = [];
  // A proxy's traps may throw or have effects, and a plain object is no class with decorators.
  for (let level = target; isOwnLevel(level); level = prototypeOf(level)) {
    if (types.isProxy(level) || !Object.hasOwn(level, 'constructor')) continue;
    for (const key of Object.getOwnPropertyNames(level)) {
      const value: unknown = Object.getOwnPropertyDescriptor(level, key)!.value;
      if (key !== 'constructor' && typeof value === 'function') methods.push([key, value]);
    }
  }
  return methods;
}

function isOwnLevel(level: unknown): level is object {
  return typeof level === 'object' && level !== null && level !== Object.prototype;
}

function prototypeOf(value: object): unknown {
  try {
    return Object.getPrototypeOf(value);
  } catch {
    // A proxy that refuses even this is not a class with handlers.
    return null;
  }
}

function isSame(a: HandlerDeclaration, b: HandlerDeclaration): boolean {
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
