import { type Args, type Delivery, type Envelope, envelopeOf, type Name } from '../envelope.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import type { Dispatcher } from '../listeners/dispatcher.js';
import { NOBODY, type Route } from '../listeners/listener-table.js';

/** One event on its way through the bus. Each kind of emit is a subclass. */
export abstract class Emission {
  // The first two are only declared, since most emits have neither and each field costs them time.
  /** Whether `args` have been through their schema. */
  declare validated?: boolean;
  /** Whether the steps that receive events have had this one, and only its listeners are left. */
  declare announced?: boolean;
  /** The listeners that there were as the emit began. */
  route = NOBODY;
  /** The steps that it has yet to pass, one bit each. */
  steps = 0;
  /** Whether anything but a listener watches its name, and whether anything has accepted it. */
  listened = false;
  taken = false;
  private ownEnvelope: Envelope | undefined = undefined;

  constructor(
    readonly name: Name,
    public args: Args,
    readonly delivery: Delivery | undefined,
  ) {}

  get envelope(): Envelope {
    return (this.ownEnvelope ??= envelopeOf(this.name, this.args, this.delivery));
  }

  /** Whether its caller counts on getting the listeners' results and failures. */
  get awaited(): boolean {
    return false;
  }

  /** Whether a transaction holds all of it. */
  get waitsForCommit(): boolean {
    return false;
  }

  /** Of the route, those that get this event. */
  recipients(dispatcher: Dispatcher): Route {
    return dispatcher.takeTurns(this.route, this.args);
  }

  /** Calls the listeners in this kind's way. Returns whether any took the event. */
  abstract call(route: Route, dispatcher: Dispatcher): boolean;

  /** Passes the event on to a supplied emitter. */
  forward(bridge: EmitterBridge): void {
    const { name, args } = this;
    bridge.forward(name, args[0], args.length === 1 ? undefined : args);
  }
}

/** `emit`: nobody awaits the listeners. */
export class PlainEmit extends Emission {
  override get waitsForCommit(): boolean {
    return true;
  }

  call(route: Route, dispatcher: Dispatcher): boolean {
    return dispatcher.callAll(route, this.name, this.args, this.delivery);
  }
}

/** An event that was emitted straight on the supplied emitter. */
export class DirectEmit extends PlainEmit {
  override get waitsForCommit(): boolean {
    return false;
  }

  override forward(): void {}
}
