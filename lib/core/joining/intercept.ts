import type { Args, Name } from '../common/envelope.js';
import type { Listener } from '../listeners/subscription.js';
import { noop } from '../support/values.js';

/** The part of EventEmitter2 that the bus uses. Its tables are private, and fixed since version 6. */
export interface EventEmitter2Internals {
  /** The name of the event whose listener is being called. */
  event?: Name | undefined;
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

/**
 * Whether a method is EventEmitter2's own `emit`, and not a spy or an override, which may also sit on
 * the prototype. Only the original reads the private table. A wrong "no" merely costs time.
 */
export function isStockEmit(emit: EventEmitter2Internals['emit']): boolean {
  return Function.prototype.toString.call(emit).includes('this.listenerTree');
}

/** The any-listeners of each emitter that has an interceptor in their place just now. */
const hidden = new WeakMap<EventEmitter2Internals, Listener[] | undefined>();

/**
 * Calls `emitter.emit`, so that a spy or an override has its say, but runs `deliver` in place of the
 * emitter's loop over its listeners, which would drop their promises.
 *
 * That loop reads the any-listeners, calls them, and then reads the table of names. So the first
 * list is swapped for one interceptor, which swaps the table for one that swaps back as it is read.
 *
 * @param deliver Returns whether anything listens, which is what `emit` is to return.
 */
export function interceptEmit(
  emitter: EventEmitter2Internals,
  name: Name,
  args: Args,
  deliver: (args: Args) => boolean,
): void {
  const intercept: Listener = (emitted, ...given) => {
    reveal(emitter);
    // An "error" that nobody hears is for the bus to throw.
    if (emitted === name) return skipTable(emitter, name, deliver(given) || name === 'error');
    // Another event, of the override's own. Ours may be yet to come.
    for (const listener of [...emitter.listenersAny()]) listener.call(emitter, emitted, ...given);
    hide(emitter, [intercept]);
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

function skipTable(emitter: EventEmitter2Internals, name: Name, isHeard: boolean): void {
  const table = emitter.wildcard ? 'listenerTree' : '_events';
  const [real, _listeners] = [emitter[table], isHeard ? noop : undefined];
  emitter[table] = {
    get [emitter.wildcard ? '**' : name]() {
      emitter[table] = real;
      return emitter.wildcard ? { _listeners } : _listeners;
    },
  };
}

function hide(emitter: EventEmitter2Internals, interceptors: Listener[]): void {
  hidden.set(emitter, emitter._all);
  emitter._all = interceptors;
}

/** Returns what stood in for the any-listeners, if anything did. */
function reveal(emitter: EventEmitter2Internals): Listener[] | undefined {
  if (!hidden.has(emitter)) return undefined;
  const [interceptors, real] = [emitter._all!, hidden.get(emitter)];
  const added = interceptors.splice(1);
  emitter._all = added.length > 0 ? [...(real ?? []), ...added] : real;
  hidden.delete(emitter);
  return interceptors;
}
