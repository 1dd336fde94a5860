import type { Name } from '../common/envelope.js';
import { InvalidArgumentError } from '../common/errors.js';
import { describeValue } from '../support/text.js';

export type Relay = (...args: unknown[]) => unknown;

/** Adds and removes listeners on any emitter, whatever the emitter calls those methods. */
export interface EmitterAdapter {
  add(name: Name, relay: Relay): void;
  remove(name: Name, relay: Relay): void;
}

/**
 * Finds an emitter's methods among the accepted method names, or throws an error that lists the
 * missing methods.
 */
function adapterOf(
  emitter: unknown,
  add: string[],
  remove: string[],
  otherRequired: string[][],
): EmitterAdapter {
  const methods = Object(emitter) as Record<string, (name: Name, relay: Relay) => void>;
  const find = (names: string[]): string | undefined =>
    names.find((name) => typeof methods[name] === 'function');
  const missing = [...otherRequired, add, remove].filter((names) => find(names) === undefined);
  if (missing.length > 0) {
    const list = missing.map((names) => names.map((name) => `${name}()`).join(' or '));
    const fix = typeof emitter === 'function' ? 'an instance, not the class' : 'an event emitter';
    throw new InvalidArgumentError(
      `The "emitter" is ${describeValue(emitter)}, which has no ${list.join(', no ')}. Pass ${fix}.`,
    );
  }
  return { add: methods[find(add)!]!.bind(emitter), remove: methods[find(remove)!]!.bind(emitter) };
}

/** Returns an adapter for the bus option `emitter`. Throws if the value is not a usable emitter. */
export function checkEmitter(emitter: unknown): EmitterAdapter {
  return adapterOf(emitter, ['on', 'addListener'], ['off', 'removeListener'], [['emit']]);
}

/**
 * Returns an adapter for any object that can be listened to, even if it has only a `once` method.
 */
export function listeningAdapterOf(emitter: unknown): EmitterAdapter {
  const add = ['on', 'addListener', 'addEventListener'];
  const remove = ['off', 'removeListener', 'removeEventListener'];
  const methods = Object(emitter) as Record<string, EmitterAdapter['add'] | undefined>;
  const find = (names: string[]): EmitterAdapter['add'] | undefined =>
    names.map((name) => methods[name]).find((method) => typeof method === 'function');
  const once = find(['once']);
  const off = find(remove);
  if (once === undefined || (find(add) && off)) return adapterOf(emitter, add, remove, []);

  // Emulate `on` by calling `once` again after each event. If the emitter has no removal method, a
  // removed listener stays until its next event, and then does nothing.
  const onceListeners = new Map<Relay, Relay>();
  return {
    add(name, relay) {
      const listener: Relay = (...args) => {
        if (!onceListeners.has(relay)) return;
        relay(...args);
        if (onceListeners.has(relay)) once.call(emitter, name, listener);
      };
      onceListeners.set(relay, listener);
      once.call(emitter, name, listener);
    },
    remove(name, relay) {
      off?.call(emitter, name, onceListeners.get(relay)!);
      onceListeners.delete(relay);
    },
  };
}
