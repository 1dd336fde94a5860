import type { Dispatcher } from '../delivery/dispatcher.js';
import type { DispatchedEvent } from '../contracts/flow-control.js';
import { membersOf } from '../delivery/group-balancer.js';
import { inEmitOrder } from '../delivery/in-emit-order.js';
import {
  type Args,
  type DeliveryMetadata,
  type Envelope,
  envelopeOf,
  type Name,
} from '../common/envelope.js';
import type { ForeignListenerRunner, EmitterBridge } from '../joining/emitter-bridge.js';
import { NO_LISTENERS, type Route } from '../listeners/listener-table.js';
import { byCallingOrder, type Subscription } from '../listeners/subscription.js';

/** One event on its way through the bus. Each kind of emit is a subclass. */
export abstract class Emission implements DispatchedEvent {
  // These are only declared, since most emits have none of them and each field costs them time.
  declare readonly delivery?: DeliveryMetadata;
  declare afterCommit?: (start: () => unknown) => void;
  /** Whether `args` have been through their schema. */
  declare isValidated?: boolean;
  /** Whether it has been held until a commit, which happens once. */
  declare isReleased?: boolean;
  /** Whether the steps that receive events have had this one. */
  declare isForListenersOnly?: boolean;
  /** The listener after which a veto or a `break` has kept the event from the rest. */
  declare stoppedAt?: Subscription;
  /** Whether a wait, a stream or a listener of the supplied emitter is there for its name. */
  declare isWatched?: boolean;
  /** Whether a wait or a stream has taken it. */
  declare isAccepted?: boolean;
  declare private ownEnvelope?: Envelope;
  /** The listeners that there were as the emit began. */
  route = NO_LISTENERS;

  constructor(
    readonly name: Name,
    public args: Args,
  ) {}

  get envelope(): Envelope {
    return (this.ownEnvelope ??= envelopeOf(this.name, this.args, this.delivery));
  }

  /** Whether its caller counts on getting the listeners' results and failures. */
  get isAwaited(): boolean {
    return false;
  }

  /** Has its route's calls admitted, in this kind's way. Returns whether any took the event. */
  deliver(dispatcher: Dispatcher): boolean {
    return dispatcher.deliver(this.route, this);
  }

  /**
   * Gives the event to handlers that were bound after it. Everything else has had it.
   *
   * @param groupsAreRemote Whether a transport gives the groups what is published.
   */
  replay(handlers: Route, dispatcher: Dispatcher, groupsAreRemote: boolean): void {
    const { stoppedAt, delivery } = this;
    const local = groupsAreRemote && delivery ? membersOf(undefined, handlers) : handlers;
    const owed = stoppedAt ? local.filter((each) => byCallingOrder(each, stoppedAt) < 0) : local;
    inEmitOrder(owed, this, () => dispatcher.deliver(owed, this));
  }

  /** Passes the event on to a supplied emitter. */
  forward(bridge: EmitterBridge, runner?: ForeignListenerRunner): void {
    const { name, args } = this;
    bridge.forward(name, args[0], args.length === 1 ? undefined : args, runner);
  }
}

/** `emit`: nobody awaits the listeners, so a transaction holds all of it. */
export class PlainEmit extends Emission {}

/** An event that was emitted straight on the supplied emitter. */
export class DirectEmit extends Emission {
  override forward(): void {}
}
