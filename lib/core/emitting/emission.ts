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

/** The state of one emit while it passes through the pipeline. Each kind of emit is a subclass. */
export abstract class Emission implements DispatchedEvent {
  // These fields use `declare`, so they are not initialised: most emits need none of them, and each
  // initialised field slows every emit.
  declare readonly delivery?: DeliveryMetadata;
  declare afterCommit?: (start: () => unknown) => void;
  /** Whether `args` have already been parsed by the event's schema. */
  declare isValidated?: boolean;
  /**
   * Whether this event was deferred by a transaction and is now being sent after the commit. Such
   * an event must not be deferred again.
   */
  declare isReleased?: boolean;
  /**
   * Whether to deliver only to listeners, and skip the observers, retained events, waits and
   * streams, because they have already received this event.
   */
  declare isForListenersOnly?: boolean;
  /**
   * Set if the emit stopped early, after a failure in `emitSerial` or a `break` in `emitEach`: the
   * last listener that ran. `replay` skips the handlers that would have run after this listener.
   */
  declare stoppedAt?: Subscription;
  /**
   * Whether a wait, a stream or a listener on the supplied emitter is subscribed to the event's
   * name.
   */
  declare isWatched?: boolean;
  /** Whether a wait or a stream has accepted the event. */
  declare isAccepted?: boolean;
  declare private cachedEnvelope?: Envelope;
  /** A snapshot of the event's listeners, taken when the emit began. */
  route = NO_LISTENERS;

  constructor(
    readonly name: Name,
    public args: Args,
  ) {}

  get envelope(): Envelope {
    return (this.cachedEnvelope ??= envelopeOf(this.name, this.args, this.delivery));
  }

  /** Whether the caller expects to receive the listeners' results and failures. */
  get isAwaited(): boolean {
    return false;
  }

  /**
   * Calls the listeners in `route`. Subclasses override how. Returns whether any listener accepted
   * the event.
   */
  deliver(dispatcher: Dispatcher): boolean {
    return dispatcher.deliver(this.route, this);
  }

  /**
   * Delivers the event to handlers that were bound after it was emitted. All other listeners have
   * already received it.
   *
   * @param groupsAreRemote Whether a transport delivers published events to consumer groups
   * separately.
   */
  replay(handlers: Route, dispatcher: Dispatcher, groupsAreRemote: boolean): void {
    const { stoppedAt, delivery } = this;
    const local = groupsAreRemote && delivery ? membersOf(undefined, handlers) : handlers;
    const recipients = stoppedAt
      ? local.filter((each) => byCallingOrder(each, stoppedAt) < 0)
      : local;
    inEmitOrder(recipients, this, () => dispatcher.deliver(recipients, this));
  }

  /** Emits the event on the supplied emitter (the bus option `emitter`). */
  forward(bridge: EmitterBridge, runner?: ForeignListenerRunner): void {
    const { name, args } = this;
    bridge.forward(name, args[0], args.length === 1 ? undefined : args, runner);
  }
}

/**
 * An event sent with `emit`. Nobody awaits the listeners, so a transaction can hold the whole event
 * until the commit.
 */
export class UnawaitedEmit extends Emission {}

/**
 * An event that was emitted directly on the supplied emitter, and so is not forwarded back to that
 * emitter.
 */
export class ExternalEmitterEmission extends Emission {
  override forward(): void {}
}
