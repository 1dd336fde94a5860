import type { Args, Name } from '../envelope.js';
import { type Interest, isPattern } from '../selector.js';
import { checkEmitter, type Port, type Relay } from './port.js';

interface Emitter {
  emit(name: Name, ...args: Args): unknown;
  listenerCount?(name: Name): number;
  /** mitt's table of listeners. */
  all?: Map<Name, unknown[]>;
}

/** Joins a supplied emitter to the bus, both ways, with one listener per name and no patching. */
export class EmitterBridge implements Interest {
  private readonly emitter: Emitter;
  private readonly port: Port;
  private readonly relays = new Map<Name, { readonly relay: Relay; holders: number }>();
  // The emit being forwarded. It comes back through our own relay, which must let it pass once.
  private echoName: Name | undefined = undefined;
  private echoPayload: unknown = undefined;
  private echoArgs: Args | undefined = undefined;
  // Relays are numbered. One that is added during a forward is too late to get its echo.
  private relaysAdded = 0;
  private echoRelays = 0;

  constructor(
    emitter: unknown,
    private readonly retain: readonly Name[],
    private readonly receive: (name: Name, ...args: unknown[]) => void,
  ) {
    this.port = checkEmitter(emitter);
    this.emitter = emitter as Emitter;
  }

  /** Listens for the retained names, which must be heard although nothing waits for them yet. */
  open(): void {
    for (const part of this.retain) if (!isPattern(part)) this.hold(part);
  }

  hold(name: Name): void {
    const held = this.relays.get(name);
    if (held !== undefined) {
      held.holders++;
      return;
    }
    const serial = ++this.relaysAdded;
    const relay: Relay = (...args) => {
      if (name === this.echoName && serial <= this.echoRelays && this.isEcho(...args)) {
        this.echoName = undefined;
      } else {
        this.receive(name, ...args);
      }
    };
    this.port.add(name, relay);
    this.relays.set(name, { relay, holders: 1 });
  }

  release(name: Name): void {
    const held = this.relays.get(name);
    if (held === undefined || --held.holders > 0) return;
    this.relays.delete(name);
    this.port.remove(name, held.relay);
  }

  /** Whether the emitter has listeners of its own for `name`, as far as it can say. */
  hasOthers(name: Name): boolean {
    const { emitter } = this;
    const count = emitter.listenerCount?.(name) ?? emitter.all?.get?.(name)?.length ?? 0;
    return count > (this.relays.has(name) ? 1 : 0);
  }

  /**
   * Emits on the emitter. What its own listeners throw is thrown, as the emitter would.
   *
   * @param args All the arguments. Left out where the payload is the only one, to spare the array.
   */
  forward(name: Name, payload: unknown, args?: Args): void {
    // Node's emitter throws an "error" that it has no listener for, even one that the bus heard.
    if (name === 'error' && this.emitter.listenerCount?.(name) === 0) return;
    const { echoName, echoPayload, echoArgs, echoRelays } = this;
    this.echoName = name;
    this.echoPayload = payload;
    this.echoArgs = args;
    this.echoRelays = this.relaysAdded;
    try {
      if (args === undefined) this.emitter.emit(name, payload);
      else this.emitter.emit(name, ...args);
    } finally {
      this.echoName = echoName;
      this.echoPayload = echoPayload;
      this.echoArgs = echoArgs;
      this.echoRelays = echoRelays;
    }
  }

  close(): void {
    for (const [name, { relay }] of this.relays) this.port.remove(name, relay);
    this.relays.clear();
  }

  /** An earlier listener on the emitter may emit the same name again, so the arguments decide. */
  private isEcho(...args: unknown[]): boolean {
    const sent = this.echoArgs;
    if (!Object.is(args[0], this.echoPayload)) return false;
    if (sent === undefined) return args.length === 1;
    // Emitters like mitt always pass exactly one argument. Those in Node's style pass them all.
    if (args.length === 1 && this.emitter.listenerCount === undefined) return true;
    return areSame(sent, ...args);
  }
}

function areSame(sent: Args, ...args: unknown[]): boolean {
  return args.length === sent.length && args.every((value, index) => Object.is(value, sent[index]));
}
