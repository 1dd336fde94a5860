import type { DispatchedEvent } from '../contracts/flow-control.js';
import type { Args, Name } from '../common/envelope.js';
import { type Listener, Subscription } from '../listeners/subscription.js';
import { isCalledByEmit } from '../support/call-site.js';
import { isObject, isThenable } from '../support/values.js';
import { type ForeignListenerRunner, EmitterBridge } from './emitter-bridge.js';
import { type EventEmitter2Internals, interceptEmit, isStockEmit } from './intercept.js';
import type { Relay } from './emitter-adapter.js';

/** What is known of an emit that was made straight on the emitter. */
export interface DirectEmitOrigin {
  /** Whether the emitter has listeners of its own for it. */
  readonly hasForeignListeners: boolean;
  /** Only while the emit is on the stack. */
  isPlainEmit(): boolean;
}

/** What a full bridge needs of its bus. */
interface Receiver {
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

const FOREIGN = { isForeign: true, suppressErrors: false };

/** The listener that a bridge is calling. If that is another bus's relay, its failure is not lost. */
let calling: Listener | undefined;

export function isEventEmitter2(emitter: unknown): boolean {
  const methods = ['emitAsync', 'onAny', 'offAny', 'listeners', 'listenersAny'];
  return isObject(emitter) && methods.every((method) => typeof emitter[method] === 'function');
}

/**
 * The bridge to EventEmitter2. It calls the emitter's listeners itself: `emit` drops their promises,
 * and `emitAsync` neither waits for the rest nor tells of them once one has failed.
 */
export class EventEmitter2Bridge extends EmitterBridge {
  private readonly emitter: EventEmitter2Internals;
  private readonly own = new WeakSet<object>();
  /** The relays that are about to be given an emit which `hearAny` has already brought. */
  private readonly late = new WeakSet<object>();
  private patterns = 0;
  private hearsAny = false;
  /** The emitter's `emit` when it was last looked at. A spy may replace it at any time. */
  private lastEmit:
    { readonly method: EventEmitter2Internals['emit']; readonly isStock: boolean } | undefined;

  constructor(
    emitter: unknown,
    retain: readonly Name[],
    private readonly bus: Receiver,
  ) {
    super(emitter, retain);
    this.emitter = emitter as EventEmitter2Internals;
    this.own.add(this.hearAny);
  }

  hasForeignListeners(name: Name): boolean {
    const { emitter } = this;
    return this.hasForeign(emitter._all) || this.hasForeign(emitter.listeners(this.keyOf(name)));
  }

  forward(name: Name, payload: unknown, args?: Args, runner?: ForeignListenerRunner): void {
    // The stock `emit` only calls listeners, so it is skipped where the bus's relays are the only ones.
    if (this.hasStockEmit() && !this.hasForeignListeners(name)) return;
    this.forwardToOthers(name, args ?? [payload], runner);
  }

  /** With wildcards it takes anything but a string for a list of segments. */
  protected override keyOf(name: Name): Name {
    return this.emitter.wildcard && typeof name === 'symbol' ? ([name] as never) : name;
  }

  protected relayFor(name: Name): Relay {
    const relay: Relay = (...args) =>
      this.late.delete(relay) ? undefined : this.bring(name, args, relay);
    this.own.add(relay);
    return relay;
  }

  /** `onAny` puts an entry in front of the results of each `emitAsync`, so it is used only at need. */
  protected override countPatterns(change: 1 | -1): void {
    this.patterns += change;
    if (this.patterns > 0 && !this.hearsAny) {
      this.hearsAny = true;
      this.emitter.onAny(this.hearAny);
    }
    // Later, since the emitter may be in the middle of a loop over that list.
    if (this.patterns === 0) void Promise.resolve().then(() => this.stopHearingAny());
  }

  private stopHearingAny(): void {
    if (this.patterns > 0 || !this.hearsAny) return;
    this.hearsAny = false;
    this.emitter.offAny(this.hearAny);
    // It takes even an empty list for a listener, and would never throw an unheard "error" again.
    if (this.emitter._all?.length === 0) this.emitter._all = undefined;
  }

  /** The emitter calls this before it looks up the listeners of the name. */
  private readonly hearAny: Listener = (name, ...args) => {
    if ((typeof name !== 'string' && typeof name !== 'symbol') || this.relays.has(name)) return;
    const mustThrow =
      name === 'error' && !this.emitter.ignoreErrors && !this.hasForeignListeners(name);
    if (!mustThrow && !this.bus.wants(name)) return;
    const promise = this.bring(name, args, this.hearAny);
    const added = this.relays.get(name)?.relay;
    if (added !== undefined) this.late.add(added);
    return promise;
  };

  private bring(name: Name, args: Args, relay: object): Promise<unknown> {
    // Asked only when a listener throws at once, which a plain emit reports before it returns.
    const isPlainEmit = (): boolean => isCalledByEmit(relay);
    const hasForeignListeners = calling !== relay && this.hasForeignListeners(name);
    calling = undefined;
    return this.bus.receive(name, args, { hasForeignListeners, isPlainEmit });
  }

  private hasStockEmit(): boolean {
    const { emit } = this.emitter;
    if (emit !== this.lastEmit?.method)
      this.lastEmit = { method: emit, isStock: isStockEmit(emit) };
    return this.lastEmit.isStock;
  }

  private hasForeign(listeners: readonly Listener[] | undefined): boolean {
    if (listeners === undefined) return false;
    for (let index = 0; index < listeners.length; index++) {
      if (!this.own.has(listeners[index]!)) return true;
    }
    return false;
  }

  private forwardToOthers(name: Name, args: Args, runner: ForeignListenerRunner | undefined): void {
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

  /** What a listener throws at once is thrown, and a later failure goes to `onError`. */
  private callAll(calls: readonly ForeignCall[], event: DispatchedEvent): void {
    for (const { listener, call } of calls) {
      const result = call();
      if (!isThenable(result)) continue;
      const subscription = subscriptionFor(listener, () => result);
      this.bus.track(subscription, event);
    }
  }

  /** The emitter's own listeners of a name, each bound to the arguments that it would get. */
  private foreignCallsOf(name: Name, args: Args): ForeignCall[] {
    const { emitter } = this;
    const calls: ForeignCall[] = [];
    const add = (listener: Listener, given: Args): void => {
      if (this.own.has(listener)) return;
      const call = (): unknown => {
        emitter.event = name;
        return (calling = listener).call(emitter, ...given);
      };
      calls.push({ listener, call });
    };
    for (const listener of emitter.listenersAny()) add(listener, [name, ...args]);
    for (const listener of emitter.listeners(this.keyOf(name))) add(listener, args);
    return calls;
  }
}

function subscriptionFor(listener: Listener, call: Listener): Subscription {
  return new Subscription([], call, FOREIGN, {
    label: listener.name || 'a listener of the emitter',
  });
}
