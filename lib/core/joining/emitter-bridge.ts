import type { Args, Name } from '../common/envelope.js';
import type { Route } from '../listeners/listener-table.js';
import { type SelectorTracker, isPattern } from '../common/selector.js';
import { checkEmitter, type EmitterAdapter, type Relay } from './emitter-adapter.js';

/** An emit that calls and awaits the emitter's own listeners, if the emitter can give them. */
export interface ForeignListenerRunner {
  runForeignListeners(others: Route): void;
}

/** Joins a supplied emitter to the bus, both ways, with one listener per name. */
export abstract class EmitterBridge implements SelectorTracker {
  private readonly adapter: EmitterAdapter;
  protected readonly relays = new Map<Name, { readonly relay: Relay; users: number }>();

  constructor(
    emitter: unknown,
    private readonly retain: readonly Name[],
  ) {
    this.adapter = checkEmitter(emitter);
  }

  /** Listens for what is retained, which must be heard although nothing waits for it yet. */
  open(): void {
    for (const part of this.retain) this.addInterest(part);
  }

  addInterest(part: Name): void {
    const known = this.relays.get(part);
    if (known !== undefined) {
      known.users++;
    } else if (isPattern(part)) {
      this.countPatterns(1);
    } else {
      const relay = this.relayFor(part);
      this.adapter.add(this.keyOf(part), relay);
      this.relays.set(part, { relay, users: 1 });
    }
  }

  removeInterest(part: Name): void {
    const known = this.relays.get(part);
    if (known === undefined) return isPattern(part) ? this.countPatterns(-1) : undefined;
    if (--known.users > 0) return;
    this.relays.delete(part);
    this.adapter.remove(this.keyOf(part), known.relay);
  }

  /** Undoes `open`. Listeners, waits and streams give up their own names as they go. */
  close(): void {
    for (const part of this.retain) this.removeInterest(part);
  }

  /** Whether the emitter has listeners of its own for `name`, as far as it can say. */
  abstract hasForeignListeners(name: Name): boolean;

  /**
   * Gives an event to the emitter's own listeners. What they throw is thrown, as the emitter would.
   *
   * @param args All the arguments. Left out where the payload is the only one, to spare the array.
   */
  abstract forward(name: Name, payload: unknown, args?: Args, runner?: ForeignListenerRunner): void;

  protected abstract relayFor(name: Name): Relay;

  /** The name as the emitter's methods take it. */
  protected keyOf(name: Name): Name {
    return name;
  }

  /** A pattern has come into use, or gone out of it. */
  protected countPatterns(_change: 1 | -1): void {}
}
