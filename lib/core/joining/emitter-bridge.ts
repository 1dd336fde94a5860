import type { Args, Name } from '../envelope.js';
import type { Subscription } from '../listeners/subscription.js';
import { type Interest, isPattern } from '../selector.js';
import { checkEmitter, type Port, type Relay } from './port.js';

/** Joins a supplied emitter to the bus, both ways, with one listener per name and no patching. */
export abstract class EmitterBridge implements Interest {
  private readonly port: Port;
  protected readonly relays = new Map<Name, { readonly relay: Relay; holders: number }>();

  constructor(
    emitter: unknown,
    private readonly retain: readonly Name[],
  ) {
    this.port = checkEmitter(emitter);
  }

  /** Listens for what is retained, which must be heard although nothing waits for it yet. */
  open(): void {
    for (const part of this.retain) this.hold(part);
  }

  hold(part: Name): void {
    const held = this.relays.get(part);
    if (held !== undefined) {
      held.holders++;
    } else if (isPattern(part)) {
      this.countPatterns(1);
    } else {
      const relay = this.relayFor(part);
      this.port.add(part, relay);
      this.relays.set(part, { relay, holders: 1 });
    }
  }

  release(part: Name): void {
    const held = this.relays.get(part);
    if (held === undefined) return isPattern(part) ? this.countPatterns(-1) : undefined;
    if (--held.holders > 0) return;
    this.relays.delete(part);
    this.port.remove(part, held.relay);
  }

  /** Undoes `open`. Listeners, waits and streams release their own names as they go. */
  close(): void {
    for (const part of this.retain) this.release(part);
  }

  /** The emitter's own listeners of a name, for an emit to await, if it can give them. */
  listenersOf(_name: Name): Subscription[] | undefined {
    return undefined;
  }

  /** Whether the emitter has listeners of its own for `name`, as far as it can say. */
  abstract hasOthers(name: Name): boolean;

  /**
   * Gives an event to the emitter's own listeners. What they throw is thrown, as the emitter would.
   *
   * @param args All the arguments. Left out where the payload is the only one, to spare the array.
   */
  abstract forward(name: Name, payload: unknown, args?: Args): void;

  protected abstract relayFor(name: Name): Relay;

  /** A pattern has come into use, or gone out of it. */
  protected countPatterns(_change: 1 | -1): void {}
}
