import type { Call } from '../delivery/call.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import { membersOf } from '../delivery/group-balancer.js';
import { Emission } from '../emitting/emission.js';
import type { Args } from '../common/envelope.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import type { Audience, TransportEvent } from '../contracts/transport.js';

/** A published event on its way to the listeners here. Its arguments have been validated. */
export class IncomingEvent extends Emission {
  /** One for each call that is pending. */
  readonly pending: Promise<void>[] = [];

  /** @param hasTransportBackpressure Whether a transport brings it, which gives the groups their events separately. */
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
    // An "error" that only a group listens to is delivered separately, and so is not unheard.
    let accepted = this.route.some(({ options }) => options.group);
    for (const call of dispatcher.choose(route, this)) {
      accepted = dispatcher.admit(call) || accepted;
      if (call.state === 'pending' && !call.progress?.isBuffered) this.pending.push(endOf(call));
    }
    return accepted;
  }

  override forward(bridge: EmitterBridge): void {
    if (this.audience !== 'waits') super.forward(bridge);
  }
}

/** Resolves when a pending call has settled. Its failure goes to `onError`. */
export function endOf(call: Call): Promise<void> {
  return new Promise(
    (resolve) => (call.caller = { takesFailures: false, settled: () => resolve() }),
  );
}
