import type { Args, Name } from '../common/envelope.js';
import type { Route } from '../listeners/listener-table.js';
import { type SelectorTracker, isPattern } from '../common/selector.js';
import { checkEmitter, type EmitterAdapter, type Relay } from './emitter-adapter.js';

/**
 * Implemented by awaited emits, such as `emitAsync`, so that they can also call and await "foreign"
 * listeners: listeners that were added directly to the supplied emitter (the bus option `emitter`),
 * and not to the bus.
 */
export interface ForeignListenerRunner {
  runForeignListeners(others: Route): void;
}

/**
 * Connects a supplied emitter and the bus in both directions. For each name that the bus needs, the
 * bridge adds one listener to the emitter, called a relay, which passes events to the bus.
 */
export abstract class EmitterBridge implements SelectorTracker {
  private readonly adapter: EmitterAdapter;
  protected readonly relays = new Map<Name, { readonly relay: Relay; refCount: number }>();

  constructor(
    emitter: unknown,
    private readonly retain: readonly Name[],
  ) {
    this.adapter = checkEmitter(emitter);
  }

  /**
   * Subscribes to the events in `retain`, which must be received even before anything waits for
   * them.
   */
  open(): void {
    for (const part of this.retain) this.addInterest(part);
  }

  addInterest(part: Name): void {
    const known = this.relays.get(part);
    if (known !== undefined) {
      known.refCount++;
    } else if (isPattern(part)) {
      this.countPatterns(1);
    } else {
      const relay = this.relayFor(part);
      this.adapter.add(this.toEmitterName(part), relay);
      this.relays.set(part, { relay, refCount: 1 });
    }
  }

  removeInterest(part: Name): void {
    const known = this.relays.get(part);
    if (known === undefined) return isPattern(part) ? this.countPatterns(-1) : undefined;
    if (--known.refCount > 0) return;
    this.relays.delete(part);
    this.adapter.remove(this.toEmitterName(part), known.relay);
  }

  /**
   * Unsubscribes from the events in `retain`. The bridge's other subscriptions on the emitter are
   * removed when the bus listeners, waits and streams that need them unsubscribe.
   */
  close(): void {
    for (const part of this.retain) this.removeInterest(part);
  }

  /**
   * Whether the emitter has listeners for `name` besides the listener that this bridge added.
   * Returns `false` if the emitter offers no way to find out.
   */
  abstract hasForeignListeners(name: Name): boolean;

  /**
   * Passes a bus event to the emitter's own listeners. A listener's exception propagates, as it
   * does from the emitter's `emit`.
   *
   * @param args All the arguments. Omitted if the payload is the only argument, to avoid allocating
   * an array.
   */
  abstract forward(name: Name, payload: unknown, args?: Args, runner?: ForeignListenerRunner): void;

  protected abstract relayFor(name: Name): Relay;

  /** Converts an event name to the form that the emitter's methods take. */
  protected toEmitterName(name: Name): Name {
    return name;
  }

  /** Called with 1 when the bus starts listening to a pattern, and with -1 when it stops. */
  protected countPatterns(_change: 1 | -1): void {}
}
