import type { ListenerCall } from '../delivery/listener-call.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import { membersOf } from '../delivery/group-balancer.js';
import { Emission } from '../emitting/emission.js';
import type { Args } from '../common/envelope.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import type { Audience, TransportEvent } from '../contracts/transport.js';

/**
 * A published event that is being delivered to this instance's listeners. Its arguments are already
 * validated.
 */
export class IncomingEvent extends Emission {
  /** A promise for each listener call that has not settled. */
  readonly pending: Promise<void>[] = [];

  /**
   * @param hasTransportBackpressure Whether the event came from a transport. A transport delivers
   * to consumer groups separately, so listeners in a group are skipped here.
   */
  constructor(
    override readonly delivery: TransportEvent,
    args: Args,
    readonly hasTransportBackpressure: boolean,
    private readonly audience: Audience,
  ) {
    super(delivery.name, args);
    this.isValidated = true;
    this.isForListenersOnly = audience === 'listeners';
  }

  override deliver(dispatcher: Dispatcher): boolean {
    if (this.audience === 'waits') return true;
    const route = this.hasTransportBackpressure ? membersOf(undefined, this.route) : this.route;
    // An "error" event that only a consumer group listens to counts as handled, since the group
    // receives it separately.
    let accepted = this.route.some(({ options }) => options.group);
    for (const call of dispatcher.choose(route, this)) {
      accepted = dispatcher.admit(call) || accepted;
      if (call.state === 'pending' && !call.progress?.isBuffered)
        this.pending.push(whenSettled(call));
    }
    return accepted;
  }

  override forward(bridge: EmitterBridge): void {
    if (this.audience !== 'waits') super.forward(bridge);
  }
}

/** Resolves when a pending call has settled. A failure of the call goes to `onError`. */
export function whenSettled(call: ListenerCall): Promise<void> {
  return new Promise(
    (resolve) => (call.caller = { takesFailures: false, settled: () => resolve() }),
  );
}
