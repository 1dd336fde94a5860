import type { Args, Name } from '../envelope.js';
import type { Named } from '../listeners/activity.js';
import { type Listener, Subscription } from '../listeners/subscription.js';
import { CallSite } from '../support/call-site.js';
import { isObject } from '../support/values.js';
import { EmitterBridge } from './emitter-bridge.js';
import type { Relay } from './port.js';

/** The part of EventEmitter2 that the bridge uses. */
interface Emitter2 {
  /** The name of the event whose listener is being called. */
  event?: Name;
  readonly ignoreErrors?: boolean;
  _all?: unknown[] | undefined;
  listeners(name: Name): Listener[];
  listenersAny(): Listener[];
  onAny(listener: Listener): void;
  offAny(listener: Listener): void;
}

/** What a full bridge needs of its bus. */
interface Receiver {
  /** Whether anything on the bus would get an event of this name. */
  wants(name: Name): boolean;
  receive(name: Name, args: Args, isPlainEmit: () => boolean): Promise<unknown>;
  /** Takes what one of the emitter's listeners has returned to an emit that nobody awaits. */
  follow(result: unknown, listener: Named, name: Name, args: Args): void;
}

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

  override listenersOf(name: Name): Subscription[] {
    const { emitter } = this;
    const wrap = (listener: Listener, ...first: unknown[]): Subscription => {
      const call: Listener = (...args) => {
        emitter.event = name;
        return listener.call(emitter, ...first, ...args);
      };
      return new Subscription([], call, {}, listener.name || 'a listener of the emitter');
    };
    const isOther = (listener: Listener): boolean => !this.own.has(listener);
    return [
      ...emitter
        .listenersAny()
        .filter(isOther)
        .map((listener) => wrap(listener, name)),
      ...emitter
        .listeners(name)
        .filter(isOther)
        .map((listener) => wrap(listener)),
    ];
  }

  hasOthers(name: Name): boolean {
    return this.listenersOf(name).length > 0;
  }

  forward(name: Name, payload: unknown, args: Args = [payload]): void {
    for (const other of this.listenersOf(name)) {
      this.bus.follow(other.listener(...args), other, name, args);
    }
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
    return this.bus.receive(name, args, () => /\.emit \(/.test(new CallSite(relay).caller));
  }
}
