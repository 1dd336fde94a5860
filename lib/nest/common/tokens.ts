import { Inject } from '@nestjs/common';
import { TypedEventBus } from '../../core/index.js';
import { check, TEXT } from '../../core/shared.js';

export const DEFAULT_BUS = 'default';

const FIRST_CLASS = Symbol.for('nestjs-typed-events.class');

/** The string token under which every copy and version of this package provides a bus. */
export function textTokenOf(name: string): string {
  return `TypedEventBus(${name})`;
}

/**
 * Returns the injection token of the default bus, or of a named bus. Treat the result as opaque:
 * for the default bus it is the class `TypedEventBus` itself, so that a test can provide the bus
 * under either the class or the token.
 */
export function getEmitterToken(name: string = DEFAULT_BUS): string {
  check(name, TEXT, 'bus "name"');
  if (name !== DEFAULT_BUS) return textTokenOf(name);
  // If both the ESM and the CommonJS build are loaded, both must use the same class as the token.
  const shared = globalThis as { [FIRST_CLASS]?: unknown };
  return (shared[FIRST_CLASS] ??= TypedEventBus) as string;
}

/**
 * Injects the default bus, or the bus with the given `name`. The default bus can also be injected
 * by its type, `TypedEventBus`, without a decorator.
 */
export function InjectEmitter(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getEmitterToken(name));
}
