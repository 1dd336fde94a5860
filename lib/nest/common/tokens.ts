import { Inject } from '@nestjs/common';
import { TypedEventBus } from '../../core/index.js';
import { check, TEXT } from '../../core/shared.js';

export const DEFAULT_BUS = 'default';

const FIRST_CLASS = Symbol.for('nestjs-typed-events.class');

/** The token under which every copy of the package, of any version, provides a bus. */
export function textTokenOf(name: string): string {
  return `TypedEventBus(${name})`;
}

/**
 * The injection token of the default bus, or of a named one. Use it as a token only: for the default
 * bus it is the class `TypedEventBus` itself, so that a test may provide either.
 */
export function getEmitterToken(name: string = DEFAULT_BUS): string {
  check(name, TEXT, 'bus "name"');
  if (name !== DEFAULT_BUS) return textTokenOf(name);
  // Where both builds are loaded, they must agree on one class.
  const shared = globalThis as { [FIRST_CLASS]?: unknown };
  return (shared[FIRST_CLASS] ??= TypedEventBus) as string;
}

/** Injects the `TypedEventBus`, or the bus with this `name`. The default one also needs no decorator. */
export function InjectEmitter(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getEmitterToken(name));
}
