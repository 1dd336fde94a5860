import { Emission } from '../emitting/emission.js';
import type { Args } from '../envelope.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import { type Dispatcher, SKIPPED } from '../listeners/dispatcher.js';
import { membersOf } from '../listeners/groups.js';
import type { Route } from '../listeners/listener-table.js';
import type { Subscription } from '../listeners/subscription.js';
import { isThenable } from '../support/values.js';
import type { Audience, GroupCall, TransportEvent, TransportResult } from './transport.js';

export const HANDLED: TransportResult = { status: 'handled' };

/** A published event on its way to the listeners here. Its arguments have been validated. */
export class Arrival extends Emission {
  /** One for each listener that is still running. */
  readonly running: Promise<unknown>[] = [];

  /** @param groupsAreRemote Whether a transport gives the groups their events separately. */
  constructor(
    private readonly event: TransportEvent,
    args: Args,
    private readonly groupsAreRemote: boolean,
    private readonly audience: Audience,
  ) {
    super(event.name, args, event);
    this.validated = true;
    this.announced = audience === 'listeners';
  }

  override recipients(dispatcher: Dispatcher): Route {
    return this.groupsAreRemote ? membersOf(undefined, this.route) : super.recipients(dispatcher);
  }

  call(route: Route, dispatcher: Dispatcher): boolean {
    if (this.audience === 'waits') return true;
    let taken = false;
    for (const subscription of route) {
      const result = attempt(dispatcher, subscription, this.event, this.args);
      if (result instanceof Promise) this.running.push(result);
      taken ||= result !== undefined;
    }
    // An "error" that only a group listens to is delivered separately, and so is not unheard.
    return taken || this.route.some(({ options }) => options.group);
  }

  override forward(bridge: EmitterBridge): void {
    if (this.audience !== 'waits') super.forward(bridge);
  }
}

/** Calls a listener and says how it went, or `undefined` if it passed on the event. */
export function attempt(
  dispatcher: Dispatcher,
  subscription: Subscription,
  event: TransportEvent,
  args: Args,
  call?: GroupCall,
): TransportResult | Promise<TransportResult> | undefined {
  const failed = (error: unknown): TransportResult => {
    const { handler } = subscription;
    dispatcher.report(error, handler, event.name, args, event);
    return { status: 'failed', error, handler };
  };
  try {
    const result = dispatcher.call(subscription, event.name, args, event);
    if (result === SKIPPED) return undefined;
    if (!isThenable(result)) return HANDLED;
    const settled = Promise.resolve(result).then(() => HANDLED, failed);
    const work = dispatcher.track(settled, subscription, event.name);
    if (call !== undefined) {
      call.handler = subscription.handler;
      call.abandon = () => dispatcher.abandon(work);
    }
    return settled;
  } catch (error) {
    return failed(error);
  }
}
