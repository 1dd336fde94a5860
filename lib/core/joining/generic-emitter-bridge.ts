import type { Args, Name } from '../common/envelope.js';
import { EmitterBridge } from './emitter-bridge.js';
import type { Relay } from './emitter-adapter.js';

interface Emitter {
  emit(name: Name, ...args: Args): unknown;
  listenerCount?(name: Name): number;
  /** mitt's table of listeners. */
  all?: Map<Name, unknown[]>;
}

/** The bridge to any other emitter. It relies only on `emit`, `on` and `off`. */
export class GenericEmitterBridge extends EmitterBridge {
  private readonly emitter: Emitter;
  // The event being forwarded. The emitter echoes the event back to the bridge's relay, which must
  // ignore it once.
  private echoName: Name | undefined = undefined;
  private echoPayload: unknown = undefined;
  private echoArgs: Args | undefined = undefined;
  // Relays are numbered, because a relay that is added during a forward does not receive that
  // forward's echo.
  private relaysAdded = 0;
  private relaysAddedBeforeEcho = 0;

  constructor(
    emitter: unknown,
    retain: readonly Name[],
    private readonly receive: (name: Name, ...args: unknown[]) => void,
  ) {
    super(emitter, retain);
    this.emitter = emitter as Emitter;
  }

  hasForeignListeners(name: Name): boolean {
    const { emitter } = this;
    const count = emitter.listenerCount?.(name) ?? emitter.all?.get?.(name)?.length ?? 0;
    return count > (this.relays.has(name) ? 1 : 0);
  }

  forward(name: Name, payload: unknown, args?: Args): void {
    // Node's emitter throws an "error" event that has no listener on the emitter, even if the bus
    // handled the event.
    if (name === 'error' && this.emitter.listenerCount?.(name) === 0) return;
    const { echoName, echoPayload, echoArgs, relaysAddedBeforeEcho } = this;
    this.echoName = name;
    this.echoPayload = payload;
    this.echoArgs = args;
    this.relaysAddedBeforeEcho = this.relaysAdded;
    try {
      if (args === undefined) this.emitter.emit(name, payload);
      else this.emitter.emit(name, ...args);
    } finally {
      this.echoName = echoName;
      this.echoPayload = echoPayload;
      this.echoArgs = echoArgs;
      this.relaysAddedBeforeEcho = relaysAddedBeforeEcho;
    }
  }

  protected relayFor(name: Name): Relay {
    const serial = ++this.relaysAdded;
    return (...args) => {
      if (name === this.echoName && serial <= this.relaysAddedBeforeEcho && this.isEcho(...args)) {
        this.echoName = undefined;
      } else {
        this.receive(name, ...args);
      }
    };
  }

  /**
   * Whether a relayed event is the echo of the forwarded event. The arguments are compared, since
   * an earlier listener on the emitter may emit the same name again.
   */
  private isEcho(...args: unknown[]): boolean {
    const sent = this.echoArgs;
    if (!Object.is(args[0], this.echoPayload)) return false;
    if (sent === undefined) return args.length === 1;
    // Emitters like mitt always pass exactly one argument. Node-style emitters pass all the
    // arguments.
    if (args.length === 1 && this.emitter.listenerCount === undefined) return true;
    return areSameArgs(sent, ...args);
  }
}

function areSameArgs(sent: Args, ...args: unknown[]): boolean {
  return args.length === sent.length && args.every((value, index) => Object.is(value, sent[index]));
}
