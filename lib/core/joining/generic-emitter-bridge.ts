import type { Args, Name } from '../common/envelope.js';
import { EmitterBridge } from './emitter-bridge.js';
import type { Relay } from './emitter-adapter.js';

interface Emitter {
  emit(name: Name, ...args: Args): unknown;
  listenerCount?(name: Name): number;
  /** mitt's table of listeners. */
  all?: Map<Name, unknown[]>;
}

/** The bridge to any emitter other than EventEmitter2. It requires only `emit`, `on` and `off`. */
export class GenericEmitterBridge extends EmitterBridge {
  private readonly emitter: Emitter;
  // The bus event that `forward` is emitting on the emitter right now. The bridge's own listener on
  // the emitter receives that event too (the "echo"), and must not pass it back to the bus.
  private echoName: Name | undefined = undefined;
  private echoPayload: unknown = undefined;
  private echoArgs: Args | undefined = undefined;
  // The bridge numbers the listeners that it adds to the emitter, to recognise a listener added
  // during `forward`. The emitter does not call such a listener for the event being forwarded, so
  // whatever that listener receives is a new event.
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
    // Do not forward "error" to an emitter that has no listener for it: Node's emitter would throw,
    // even if the bus has handled the event.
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
   * Whether an event from the emitter is the same event that `forward` is emitting. Compares the
   * arguments, since another listener on the emitter may emit a new event with the same name.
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
