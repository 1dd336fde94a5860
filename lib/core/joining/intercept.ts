import type { Args, Name } from '../common/envelope.js';
import type { Listener } from '../listeners/subscription.js';
import { noop } from '../support/values.js';

/**
 * The members of EventEmitter2 that the bus uses. The listener tables are private, but unchanged
 * since version 6.
 */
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
 * Whether `emit` is EventEmitter2's original method, and not a spy or an override. Checks the
 * source text for the private field `listenerTree`, because a spy may have replaced the method on
 * the prototype too. A wrong `false` only makes emits slower.
 */
export function isStockEmit(emit: EventEmitter2Internals['emit']): boolean {
  return Function.prototype.toString.call(emit).includes('this.listenerTree');
}

/**
 * The real `onAny` listeners of each emitter whose `_all` list is currently replaced by an
 * interceptor.
 */
const savedAnyListeners = new WeakMap<EventEmitter2Internals, Listener[] | undefined>();

/**
 * Calls `emitter.emit`, so that a spy or an override runs, but replaces the emitter's own listener
 * loop with `deliver`, because that loop would drop the listeners' promises.
 *
 * EventEmitter2 first calls its `onAny` listeners, and then reads its table of listeners by name.
 * So the `onAny` list is replaced by a single interceptor. The interceptor replaces the table with
 * a stub, and the stub restores the real table as soon as it is read.
 *
 * @param deliver Returns whether the event has any listener, which becomes the return value of
 * `emit`.
 */
export function interceptEmit(
  emitter: EventEmitter2Internals,
  name: Name,
  args: Args,
  deliver: (args: Args) => boolean,
): void {
  const intercept: Listener = (emitted, ...given) => {
    restoreAnyListeners(emitter);
    // Report "error" as handled, because throwing an unhandled "error" event is the bus's job.
    if (emitted === name)
      return stubListenerTableOnce(emitter, name, deliver(given) || name === 'error');
    // The override emitted a different event. Deliver it normally, and keep intercepting, since the
    // forwarded event may still follow.
    for (const listener of [...emitter.listenersAny()]) listener.call(emitter, emitted, ...given);
    installInterceptors(emitter, [intercept]);
  };
  const outer = restoreAnyListeners(emitter);
  installInterceptors(emitter, [intercept]);
  try {
    emitter.emit(name, ...args);
  } finally {
    restoreAnyListeners(emitter);
    if (outer) installInterceptors(emitter, outer);
  }
}

function stubListenerTableOnce(
  emitter: EventEmitter2Internals,
  name: Name,
  hasListeners: boolean,
): void {
  const table = emitter.wildcard ? 'listenerTree' : '_events';
  const real = emitter[table];
  const _listeners = hasListeners ? noop : undefined;
  emitter[table] = {
    get [emitter.wildcard ? '**' : name]() {
      emitter[table] = real;
      return emitter.wildcard ? { _listeners } : _listeners;
    },
  };
}

function installInterceptors(emitter: EventEmitter2Internals, interceptors: Listener[]): void {
  savedAnyListeners.set(emitter, emitter._all);
  emitter._all = interceptors;
}

/**
 * Restores the emitter's real `onAny` listeners. Returns the interceptor list that had replaced
 * them, if any.
 */
function restoreAnyListeners(emitter: EventEmitter2Internals): Listener[] | undefined {
  if (!savedAnyListeners.has(emitter)) return undefined;
  const interceptors = emitter._all!;
  const real = savedAnyListeners.get(emitter);
  const added = interceptors.splice(1);
  emitter._all = added.length > 0 ? [...(real ?? []), ...added] : real;
  savedAnyListeners.delete(emitter);
  return interceptors;
}
