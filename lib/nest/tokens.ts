import { Inject } from '@nestjs/common';
import { check, TEXT } from '../core/shared.js';

export const DEFAULT_BUS = 'default';

/** The injection token of the default bus, or of a named one. */
export function getEmitterToken(name: string = DEFAULT_BUS): string {
  check(name, TEXT, 'bus "name"');
  return `TypedEventBus(${name})`;
}

/** Injects the default bus, or a named one. */
export function InjectEmitter(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getEmitterToken(name));
}
