import type { Name } from '../common/envelope.js';
import type { Route } from '../listeners/listener-table.js';
import type { Listener, Subscription } from '../listeners/subscription.js';
import { type ListNode, createListNode } from '../support/linked-list.js';
import { toNativePromise } from '../support/values.js';
import type { WorkTracker, PendingWork } from './work-tracker.js';
import type { Dispatcher } from './dispatcher.js';
import type { DispatchedEvent } from '../contracts/flow-control.js';

/** The maximum number of `PooledCall` objects kept for reuse. */
const POOL_LIMIT = 256;

/** A reusable record of a running async listener, with the details needed to report a failure. */
class PooledCall implements PendingWork {
  name: Name = '';
  subscription: Subscription | undefined = undefined;
  payload: unknown = undefined;
  readonly link: ListNode<PendingWork> = createListNode(this);
  readonly succeeded: () => void;
  readonly failed: (error: unknown) => void;

  constructor(fastPath: FastPath) {
    this.succeeded = () => fastPath.finish(this);
    this.failed = (error) => {
      fastPath.report(error, this.handler, this.name, this.payload);
      fastPath.finish(this);
    };
  }

  get handler(): string {
    return this.subscription!.handler;
  }

  get isPendingListenerCall(): boolean {
    return true;
  }

  get event(): DispatchedEvent {
    return { name: this.name, args: [this.payload] };
  }
}

/**
 * An optimised replacement for `Dispatcher` in the most common case: an `emit` with one argument,
 * to listeners with no options that affect the call (see `Subscription.isPlain`). The objects and
 * callbacks that track async listeners are reused, so only `promise.then` allocates memory.
 */
export class FastPath {
  private readonly pool: PooledCall[] = [];

  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly workTracker: WorkTracker,
  ) {}

  /**
   * Calls each listener on the route. The first three calls are unrolled because V8 keeps a
   * separate inline cache for each call site. A single call site in a loop sees every listener, and
   * is twice as slow.
   *
   * @param route Must not be empty.
   */
  deliver(route: Route, name: Name, payload: unknown): void {
    let index = 0;
    let target = route[0]!;
    try {
      let result =
        target.instance === undefined
          ? unboundListener(target)(payload)
          : target.instance[target.method]!(payload);
      if (result !== undefined) this.trackPromise(result, target, name, payload);
      if (++index === route.length) return;
      target = route[1]!;
      result =
        target.instance === undefined
          ? unboundListener(target)(payload)
          : target.instance[target.method]!(payload);
      if (result !== undefined) this.trackPromise(result, target, name, payload);
      if (++index === route.length) return;
      target = route[2]!;
      result =
        target.instance === undefined
          ? unboundListener(target)(payload)
          : target.instance[target.method]!(payload);
      if (result !== undefined) this.trackPromise(result, target, name, payload);
      while (++index < route.length) {
        result = unboundListener((target = route[index]!))(payload);
        if (result !== undefined) this.trackPromise(result, target, name, payload);
      }
    } catch (error) {
      this.report(error, target.handler, name, payload);
      this.dispatcher.deliver(route.slice(index + 1), { name, args: [payload] });
    }
  }

  report(error: unknown, handler: string, name: Name, payload: unknown): void {
    this.dispatcher.failureCounts.add(handler);
    this.dispatcher.report(error, handler, { name, args: [payload] });
  }

  finish(call: PooledCall): void {
    this.workTracker.end(call.link);
    // Clear the references, so that the pool does not keep the payload or the subscription from
    // being garbage collected.
    call.payload = call.subscription = undefined;
    if (this.pool.length < POOL_LIMIT) this.pool.push(call);
  }

  private trackPromise(
    result: unknown,
    subscription: Subscription,
    name: Name,
    payload: unknown,
  ): void {
    const promise = toNativePromise(result);
    if (promise === undefined) return;
    const call = this.pool.pop() ?? new PooledCall(this);
    promise.then(call.succeeded, call.failed);
    call.name = name;
    call.subscription = subscription;
    call.payload = payload;
    this.workTracker.beginWithNode(call.link);
  }
}

/** Returns the listener function, so that calling it does not pass the subscription as `this`. */
function unboundListener({ listener }: Subscription): Listener {
  return listener;
}
