import type { DispatchedEvent } from '../contracts/flow-control.js';
import type { Args, Name } from '../common/envelope.js';
import { type Listener, Subscription } from '../listeners/subscription.js';
import { isCalledByEmit } from '../support/call-site.js';
import { isObject, isThenable } from '../support/values.js';
import { type ForeignListenerRunner, EmitterBridge } from './emitter-bridge.js';
import { type EventEmitter2Internals, interceptEmit, isStockEmit } from './intercept.js';
import type { Relay } from './emitter-adapter.js';

/** Describes an emit that was made directly on the emitter, and not through the bus. */
export interface DirectEmitOrigin {
  /** Whether the emitter has listeners of its own for the event. */
  readonly hasForeignListeners: boolean;
  /**
   * Whether the caller used `emit` and not `emitAsync`. Valid only while the emit is on the call
   * stack.
   */
  isPlainEmit(): boolean;
}

/** The bus operations that `EventEmitter2Bridge` uses. */
interface BridgedBus {
  /** Whether anything on the bus would get an event of this name. */
  wants(name: Name): boolean;
  receive(name: Name, args: Args, origin: DirectEmitOrigin): Promise<unknown>;
  /** Counts a listener's promise as running work, and sends its failure to `onError`. */
  track(listener: Subscription, event: DispatchedEvent): void;
}

/** A listener that was added to the emitter itself, and the function that calls it for one event. */
interface ForeignCall {
  readonly listener: Listener;
  call(): unknown;
}

const FOREIGN_LISTENER_OPTIONS = { isForeign: true, suppressErrors: false };

/**
 * The emitter listener that a bridge is calling right now. If two buses share an emitter, that
 * listener may belong to the second bus's bridge, which reads this variable to learn that the first
 * bus is the caller and will handle any failure.
 */
let currentForeignListener: Listener | undefined;

export function isEventEmitter2(emitter: unknown): boolean {
  const methods = ['emitAsync', 'onAny', 'offAny', 'listeners', 'listenersAny'];
  return isObject(emitter) && methods.every((method) => typeof emitter[method] === 'function');
}

/**
 * The bridge to EventEmitter2. The bridge calls the emitter's listeners itself, because `emit`
 * drops their promises, and after one failure `emitAsync` neither waits for the other listeners nor
 * reports their errors.
 */
export class EventEmitter2Bridge extends EmitterBridge {
  private readonly emitter: EventEmitter2Internals;
  private readonly bridgeListeners = new WeakSet<object>();
  /**
   * The bridge's per-name listeners (relays) that must ignore their next call. Each was added
   * during an emit that `anyListener` had already passed to the bus, and would deliver it twice.
   */
  private readonly relaysToSkip = new WeakSet<object>();
  private patternCount = 0;
  private hasAnyListener = false;
  /**
   * Caches whether the emitter's `emit` method is the original. A spy may replace the method at any
   * time.
   */
  private lastEmit:
    { readonly method: EventEmitter2Internals['emit']; readonly isStock: boolean } | undefined;

  constructor(
    emitter: unknown,
    retain: readonly Name[],
    private readonly bus: BridgedBus,
  ) {
    super(emitter, retain);
    this.emitter = emitter as EventEmitter2Internals;
    this.bridgeListeners.add(this.anyListener);
  }

  hasForeignListeners(name: Name): boolean {
    const { emitter } = this;
    return (
      this.includesForeignListener(emitter._all) ||
      this.includesForeignListener(emitter.listeners(this.toEmitterName(name)))
    );
  }

  forward(name: Name, payload: unknown, args?: Args, runner?: ForeignListenerRunner): void {
    // Skip the emitter if its `emit` is not spied on or overridden, and its only listeners are the
    // ones that this bridge added: emitting would have no effect.
    if (this.hasStockEmit() && !this.hasForeignListeners(name)) return;
    this.forwardToForeignListeners(name, args ?? [payload], runner);
  }

  /**
   * In wildcard mode, EventEmitter2 treats any non-string name as a list of segments, so a symbol
   * is wrapped in an array.
   */
  protected override toEmitterName(name: Name): Name {
    return this.emitter.wildcard && typeof name === 'symbol' ? ([name] as never) : name;
  }

  protected relayFor(name: Name): Relay {
    const relay: Relay = (...args) =>
      this.relaysToSkip.delete(relay) ? undefined : this.passToBus(name, args, relay);
    this.bridgeListeners.add(relay);
    return relay;
  }

  /**
   * Subscribes with `onAny` only while a pattern is in use, because an `onAny` listener adds an
   * entry to the front of the results of every `emitAsync`.
   */
  protected override countPatterns(change: 1 | -1): void {
    this.patternCount += change;
    if (this.patternCount > 0 && !this.hasAnyListener) {
      this.hasAnyListener = true;
      this.emitter.onAny(this.anyListener);
    }
    // Unsubscribe in a microtask, since the emitter may be iterating over its `onAny` listeners
    // now.
    if (this.patternCount === 0) void Promise.resolve().then(() => this.removeAnyListener());
  }

  private removeAnyListener(): void {
    if (this.patternCount > 0 || !this.hasAnyListener) return;
    this.hasAnyListener = false;
    this.emitter.offAny(this.anyListener);
    // Reset `_all`, the list of `onAny` listeners, once it is empty. EventEmitter2 treats even an
    // empty list as a listener, and would stop throwing unhandled "error" events.
    if (this.emitter._all?.length === 0) this.emitter._all = undefined;
  }

  /**
   * The bridge's `onAny` listener, which passes events to the bus for pattern subscriptions. The
   * emitter calls it before looking up the listeners for the event's name.
   */
  private readonly anyListener: Listener = (name, ...args) => {
    if ((typeof name !== 'string' && typeof name !== 'symbol') || this.relays.has(name)) return;
    const mustThrow =
      name === 'error' && !this.emitter.ignoreErrors && !this.hasForeignListeners(name);
    if (!mustThrow && !this.bus.wants(name)) return;
    const promise = this.passToBus(name, args, this.anyListener);
    const added = this.relays.get(name)?.relay;
    if (added !== undefined) this.relaysToSkip.add(added);
    return promise;
  };

  private passToBus(name: Name, args: Args, relay: object): Promise<unknown> {
    // A function, so that the call stack is inspected only if a listener throws synchronously. If
    // the caller used `emit` and not `emitAsync`, that error must be reported before `emit`
    // returns.
    const isPlainEmit = (): boolean => isCalledByEmit(relay);
    const hasForeignListeners = currentForeignListener !== relay && this.hasForeignListeners(name);
    currentForeignListener = undefined;
    return this.bus.receive(name, args, { hasForeignListeners, isPlainEmit });
  }

  private hasStockEmit(): boolean {
    const { emit } = this.emitter;
    if (emit !== this.lastEmit?.method)
      this.lastEmit = { method: emit, isStock: isStockEmit(emit) };
    return this.lastEmit.isStock;
  }

  private includesForeignListener(listeners: readonly Listener[] | undefined): boolean {
    if (listeners === undefined) return false;
    for (let index = 0; index < listeners.length; index++) {
      if (!this.bridgeListeners.has(listeners[index]!)) return true;
    }
    return false;
  }

  private forwardToForeignListeners(
    name: Name,
    args: Args,
    runner: ForeignListenerRunner | undefined,
  ): void {
    const { emitter } = this;
    const deliver = (given: Args): boolean => {
      const others = this.foreignCallsOf(name, given);
      if (runner === undefined) this.callAll(others, { name, args });
      else
        runner.runForeignListeners(
          others.map(({ listener, call }) => subscriptionFor(listener, call)),
        );
      return others.length > 0 || this.relays.has(name);
    };
    const outerName = emitter.event;
    try {
      if (this.hasStockEmit()) deliver(args);
      else interceptEmit(emitter, name, args, deliver);
    } finally {
      emitter.event = outerName;
    }
  }

  /**
   * Calls the emitter's own listeners. A synchronous exception propagates, and a rejected promise
   * goes to `onError`.
   */
  private callAll(calls: readonly ForeignCall[], event: DispatchedEvent): void {
    for (const { listener, call } of calls) {
      const result = call();
      if (!isThenable(result)) continue;
      const subscription = subscriptionFor(listener, () => result);
      this.bus.track(subscription, event);
    }
  }

  /**
   * Returns the emitter's own listeners for a name, each bound to the arguments that the emitter
   * would pass.
   */
  private foreignCallsOf(name: Name, args: Args): ForeignCall[] {
    const { emitter } = this;
    const calls: ForeignCall[] = [];
    const add = (listener: Listener, given: Args): void => {
      if (this.bridgeListeners.has(listener)) return;
      const call = (): unknown => {
        emitter.event = name;
        currentForeignListener = listener;
        return listener.call(emitter, ...given);
      };
      calls.push({ listener, call });
    };
    for (const listener of emitter.listenersAny()) add(listener, [name, ...args]);
    for (const listener of emitter.listeners(this.toEmitterName(name))) add(listener, args);
    return calls;
  }
}

function subscriptionFor(listener: Listener, call: Listener): Subscription {
  return new Subscription([], call, FOREIGN_LISTENER_OPTIONS, {
    label: listener.name || 'a listener of the emitter',
  });
}
