import type { Args, Name } from '../envelope.js';
import type { Listener } from '../listeners/subscription.js';

/** The part of EventEmitter2 that the bus uses. Its tables are private, and fixed since version 6. */
export interface Emitter2 {
  /** The name of the event whose listener is being called. */
  event?: Name;
  readonly wildcard?: boolean;
  readonly ignoreErrors?: boolean;
  _all?: Listener[] | undefined;
  _events?: unknown;
  listenerTree?: unknown;
  emit(name: Name, ...args: Args): unknown;
  listeners(name: Name): Listener[];
  listenersAny(): Listener[];
  onAny(listener: Listener): void;
  offAny(listener: Listener): void;
}

/** The any-listeners of each emitter that has an interceptor in their place just now. */
const hidden = new WeakMap<Emitter2, Listener[] | undefined>();

/**
 * Calls `emitter.emit`, so that a spy or an override has its say, but runs `deliver` in place of the
 * emitter's loop over its listeners, which would drop their promises.
 *
 * That loop reads the any-listeners, calls them, and then reads the table of names. So the first
 * list is swapped for one interceptor, which swaps the table for one whose listener swaps it back.
 */
export function interceptEmit(
  emitter: Emitter2,
  name: Name,
  args: Args,
  deliver: (args: Args) => void,
): void {
  const table = emitter.wildcard ? 'listenerTree' : '_events';
  const intercept: Listener = (emitted, ...given) => {
    reveal(emitter);
    if (emitted === name) {
      deliver(given);
      const real = emitter[table];
      const restore = (): unknown => (emitter[table] = real);
      emitter[table] = emitter.wildcard ? { '**': { _listeners: restore } } : { [name]: restore };
    } else {
      // Another event, of the override's own. Ours may be yet to come.
      for (const listener of [...emitter.listenersAny()]) listener.call(emitter, emitted, ...given);
      hide(emitter, [intercept]);
    }
  };
  const outer = reveal(emitter);
  hide(emitter, [intercept]);
  try {
    emitter.emit(name, ...args);
  } finally {
    reveal(emitter);
    if (outer) hide(emitter, outer);
  }
}

function hide(emitter: Emitter2, interceptors: Listener[]): void {
  hidden.set(emitter, emitter._all);
  emitter._all = interceptors;
}

/** Returns what stood in for the any-listeners, if anything did. */
function reveal(emitter: Emitter2): Listener[] | undefined {
  if (!hidden.has(emitter)) return undefined;
  const interceptors = emitter._all;
  emitter._all = hidden.get(emitter);
  hidden.delete(emitter);
  return interceptors;
}
