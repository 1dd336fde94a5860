import { type Args, type Delivery, envelopeOf, type Name } from '../envelope.js';
import type { Hooks } from '../hooks.js';
import type { Link } from '../support/linked-list.js';
import { isThenable, noop } from '../support/values.js';
import type { Activity, Named, Work } from './activity.js';
import type { CycleGuard } from './cycle-guard.js';
import { Groups, membersOf } from './groups.js';
import type { ListenerTable, Route } from './listener-table.js';
import type { Listener, Subscription } from './subscription.js';
import { UnawaitedCalls } from './unawaited-calls.js';

/** What `call` returns for a listener that passed on the event. */
export const SKIPPED: unique symbol = Symbol('skipped');

/** The one place where a listener is called, and a failure that nobody awaits is routed. */
export class Dispatcher {
  private readonly groups = new Groups();
  private readonly unawaited: UnawaitedCalls;

  constructor(
    private readonly table: ListenerTable,
    private readonly hooks: Hooks,
    private readonly activity: Activity,
    private readonly guard: CycleGuard,
    private readonly suppressErrors: boolean,
  ) {
    this.unawaited = new UnawaitedCalls(activity, (...failure) => this.report(...failure));
  }

  /** The route with one member of each group left in it: the one whose turn it is. */
  takeTurns(route: Route, args: Args): Route {
    return this.table.hasGroups ? this.groups.narrow(route, args) : route;
  }

  /** Of the members of one group, the one whose turn it is. */
  pick(members: Route, args: Args): Subscription | undefined {
    return this.groups.pick(members, args);
  }

  /** Calls every listener, for an emit that nobody awaits. Returns whether any took the event. */
  callAll(route: Route, name: Name, args: Args, delivery: Delivery | undefined): boolean {
    let taken = false;
    for (let index = 0; index < route.length; index++) {
      const subscription = route[index]!;
      try {
        const result = this.call(subscription, name, args, delivery);
        if (result !== undefined) {
          if (result === SKIPPED) continue;
          if (isThenable(result)) {
            this.unawaited.follow(result, subscription, name, undefined, args, delivery);
          }
        }
      } catch (error) {
        this.report(error, subscription.handler, name, args, delivery);
      }
      taken = true;
    }
    return taken;
  }

  /**
   * `callAll` for one argument and a route of plain listeners, which is not empty.
   *
   * The first three calls are written out because V8 learns and predicts the target of each call
   * site separately. One site in a loop sees every listener, and is twice as slow.
   */
  callPlain(route: Route, name: Name, payload: unknown): void {
    let index = 0;
    try {
      this.follow(listenerAt(route, 0)(payload), route[0]!, name, payload);
      if (++index === route.length) return;
      this.follow(listenerAt(route, 1)(payload), route[1]!, name, payload);
      if (++index === route.length) return;
      this.follow(listenerAt(route, 2)(payload), route[2]!, name, payload);
      while (++index < route.length) {
        this.follow(listenerAt(route, index)(payload), route[index]!, name, payload);
      }
    } catch (error) {
      this.report(error, route[index]!.handler, name, [payload]);
      this.callAll(route.slice(index + 1), name, [payload], undefined);
    }
  }

  /** Calls one listener, and returns or throws what it does. */
  call(subscription: Subscription, name: Name, args: Args, delivery?: Delivery): unknown {
    if (!subscription.plain || this.hooks.around !== undefined) {
      return this.callWithOptions(subscription, name, args, delivery);
    }
    const { listener } = subscription;
    // Most events have one argument, and a call without a spread is much cheaper.
    return args.length === 1 ? listener(args[0]) : listener(...args);
  }

  /** Counts a listener as running until `settled`, which never rejects, has resolved. */
  track(settled: Promise<unknown>, subscription: Subscription, name: Name): Link<Work> {
    return this.unawaited.follow(settled, subscription, name, undefined);
  }

  abandon(work: Link<Work>): void {
    this.activity.end(work);
  }

  /** Follows the promise of a listener that no caller awaits. */
  release(result: unknown, listener: Named, name: Name, args: Args): void {
    if (isThenable(result)) this.unawaited.follow(result, listener, name, undefined, args);
  }

  /** Whether a listener's failure is kept from a caller who awaits it. */
  suppresses({ options }: Subscription): boolean {
    return options.suppressErrors ?? this.suppressErrors;
  }

  /** Sends a failure that nobody awaits to `onError`. */
  report(error: unknown, handler: string, name: Name, args: Args, delivery?: Delivery): void {
    if (this.guard.isRepeat(error)) return;
    this.hooks.report(error, { event: envelopeOf(name, args, delivery), handler });
  }

  private follow(result: unknown, subscription: Subscription, name: Name, payload: unknown): void {
    if (result === undefined || !isThenable(result)) return;
    this.unawaited.follow(result, subscription, name, payload);
  }

  private callWithOptions(
    subscription: Subscription,
    name: Name,
    args: Args,
    delivery: Delivery | undefined,
  ): unknown {
    const { listener, options, handler } = subscription;
    // A group member's filter was asked when it was picked.
    if (options.group === undefined && subscription.remaining > 0 && !subscription.accepts(args)) {
      return SKIPPED;
    }
    if (subscription.remaining === 0) {
      // A nested emit used up its calls. If it was picked for a group, another member stands in.
      const members = options.group ? membersOf(options.group, this.table.route(name)) : [];
      const standIn = this.groups.pick(members, args);
      return standIn === undefined ? SKIPPED : this.call(standIn, name, args, delivery);
    }
    if (--subscription.remaining === 0) this.table.remove(subscription);

    const event = envelopeOf(name, args, delivery);
    const invoke = (): unknown => (options.envelope ? listener(event) : listener(...args));
    const { around } = this.hooks;
    const run = around
      ? (): unknown => wrap(invoke, (next) => around(next, { event, handler }))
      : invoke;
    return options.defer ? Promise.resolve().then(run) : run();
  }
}

function listenerAt(route: Route, index: number): Listener {
  return route[index]!.listener;
}

/** Runs an `around` hook. If it drops what `next` returned, the listener's result still counts. */
function wrap(invoke: () => unknown, around: (next: () => unknown) => unknown): unknown {
  let inner: unknown;
  const outer = around(() => {
    inner = invoke();
    // The hook may go on for a while before we get to the promise. We always do, below.
    if (inner instanceof Promise) inner.catch(noop);
    return inner;
  });
  if (outer === inner) return outer;
  if (isThenable(outer)) {
    return Promise.resolve(outer).then((value) => (value === undefined ? inner : value));
  }
  return outer === undefined || isThenable(inner) ? inner : outer;
}
