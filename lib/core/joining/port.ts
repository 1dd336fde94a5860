import type { Name } from '../envelope.js';
import { InvalidArgumentError } from '../errors.js';
import { show } from '../support/text.js';

export type Relay = (...args: unknown[]) => void;

/** The methods that differ from one emitter to the next, under one pair of names. */
export interface Port {
  add(name: Name, relay: Relay): void;
  remove(name: Name, relay: Relay): void;
}

/** Finds an emitter's methods among the accepted spellings, or says which are missing. */
export function portOf(emitter: unknown, add: string[], remove: string[], also: string[][]): Port {
  const methods = Object(emitter) as Record<string, (name: Name, relay: Relay) => void>;
  const find = (names: string[]): string | undefined =>
    names.find((name) => typeof methods[name] === 'function');
  const missing = [...also, add, remove].filter((names) => find(names) === undefined);
  if (missing.length > 0) {
    const list = missing.map((names) => names.map((name) => `${name}()`).join(' or '));
    const fix = typeof emitter === 'function' ? 'an instance, not the class' : 'an event emitter';
    throw new InvalidArgumentError(
      `The "emitter" is ${show(emitter)}, which has no ${list.join(', no ')}. Pass ${fix}.`,
    );
  }
  return { add: methods[find(add)!]!.bind(emitter), remove: methods[find(remove)!]!.bind(emitter) };
}

/** Refuses what the bus cannot be joined to. */
export function checkEmitter(emitter: unknown): Port {
  return portOf(emitter, ['on', 'addListener'], ['off', 'removeListener'], [['emit']]);
}
