import { Call, type Caller } from '../delivery/call.js';
import type { Args, Name } from '../envelope.js';
import type { Route } from '../listeners/listener-table.js';
import { type Listener, Subscription } from '../listeners/subscription.js';
import { isCalledByEmit } from '../support/call-site.js';
import { isObject, noop } from '../support/values.js';
import { type Adopter, EmitterBridge } from './emitter-bridge.js';
import { type Emitter2, interceptEmit } from './intercept.js';
import type { Relay } from './port.js';

/** What is known of an emit that was made straight on the emitter. */
export interface Origin {
  /** Whether the emitter has listeners of its own for it. */
  readonly hasOthers: boolean;
  /** Only while the emit is on the stack. */
  isPlainEmit(): boolean;
}

/** What a full bridge needs of its bus. */
interface Receiver {
  /** Whether anything on the bus would get an event of this name. */
  wants(name: Name): boolean;
  receive(name: Name, args: Args, origin: Origin): Promise<unknown>;
  admit(call: Call): void;
}

const FOREIGN = { isForeign: true, suppressErrors: false };
const RETHROWS: Caller = { takesFailures: true, settled: noop };

/** The listener that a bridge is calling. If that is another bus's relay, its failure is not lost. */
let calling: Listener | undefined;

export function canJoinFully(emitter: unknown): boolean {
  const methods = ['emitAsync', 'onAny', 'offAny', 'listeners', 'listenersAny'];
  return isObject(emitter) && methods.every((method) => typeof emitter[method] === 'function');
}

/**
 * The bridge to EventEmitter2. It calls the emitter's listeners itself: `emit` drops their promises,
 * and `emitAsync` neither waits for the rest nor tells of them once one has failed.
 */
export class FullBridge extends EmitterBridge {
  private readonly emitter: Emitter2;
  private readonly own = new WeakSet<object>();
  /** The relays that are about to be given an emit which `hearAny` has already brought. */
  private readonly late = new WeakSet<object>();
  private patterns = 0;
  private hearsAny = false;

  constructor(
    emitter: unknown,
    retain: readonly Name[],
    private readonly bus: Receiver,
  ) {
    super(emitter, retain);
    this.emitter = emitter as Emitter2;
    this.own.add(this.hearAny);
  }

  hasOthers(name: Name): boolean {
    return this.listenersOf(name, []).length > 0;
  }

  forward(name: Name, payload: unknown, args: Args = [payload], adopter?: Adopter): void {
    interceptEmit(this.emitter, name, args, (given) => {
      const others = this.listenersOf(name, given);
      adopter?.adopt(others);
      for (const other of adopter ? [] : others) {
        // What it throws at once is thrown, and a later failure goes to `onError`.
        const call = new Call(other, { name, args });
        call.caller = RETHROWS;
        this.bus.admit(call);
        if (call.state === 'failed') throw call.result;
        call.caller = undefined;
      }
      return others.length > 0 || this.relays.has(name);
    });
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
    const mustThrow = name === 'error' && !this.emitter.ignoreErrors && !this.hasOthers(name);
    if (!mustThrow && !this.bus.wants(name)) return;
    const promise = this.bring(name, args, this.hearAny);
    const added = this.relays.get(name)?.relay;
    if (added !== undefined) this.late.add(added);
    return promise;
  };

  private bring(name: Name, args: Args, relay: object): Promise<unknown> {
    // Asked only when a listener throws at once, which a plain emit reports before it returns.
    const isPlainEmit = (): boolean => isCalledByEmit(relay);
    const hasOthers = calling !== relay && this.hasOthers(name);
    calling = undefined;
    return this.bus.receive(name, args, { hasOthers, isPlainEmit });
  }

  /** The emitter's own listeners of a name, each bound to the arguments that it would get. */
  private listenersOf(name: Name, args: Args): Route {
    const { emitter } = this;
    const bind = (listeners: Listener[], ...given: unknown[]): Route =>
      listeners
        .filter((listener) => !this.own.has(listener))
        .map((listener) => {
          const call = (): unknown => {
            emitter.event = name;
            return (calling = listener).apply(emitter, given);
          };
          return new Subscription([], call, FOREIGN, {
            label: listener.name || 'a listener of the emitter',
          });
        });
    const named = emitter.listeners(this.keyOf(name));
    return [...bind(emitter.listenersAny(), name, ...args), ...bind(named, ...args)];
  }
}
