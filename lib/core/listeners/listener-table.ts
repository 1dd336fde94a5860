import type { Name } from '../common/envelope.js';
import type { SubscriptionChange, BusHooks } from '../observing/bus-hooks.js';
import { checkName, type SelectorTracker, isPattern, SelectorMap } from '../common/selector.js';
import { onAbort } from '../support/cancellation.js';
import { noop } from '../support/values.js';
import { byCallingOrder, type Listener, type Subscription } from './subscription.js';

/**
 * The listeners of one event in calling order. Immutable, so an emit can iterate over a route while
 * listeners are added or removed.
 */
export type Route = readonly Subscription[];

/** The subscriptions under one name or pattern. */
class SubscriptionSet {
  readonly subscriptions = new Set<Subscription>();
  /**
   * Subscriptions by listener function, oldest first. Built lazily by the first `off`, because most
   * sets never see an `off` call.
   */
  private index: Map<Listener, Subscription[]> | undefined = undefined;
  private indexedCount = 0;

  add(subscription: Subscription): void {
    // Removing a subscription leaves a stale entry in the index, so the index is discarded once
    // most entries are stale.
    if (this.indexedCount > 2 * this.subscriptions.size + 16) this.index = undefined;
    if (this.index !== undefined) this.addToIndex(this.index, subscription);
    this.subscriptions.add(subscription);
  }

  /** Finds the most recent active subscription of `listener`, and removes it from the index. */
  takeLatest(listener: Listener): Subscription | undefined {
    if (this.index === undefined) {
      this.index = new Map();
      this.indexedCount = 0;
      for (const subscription of this.subscriptions) this.addToIndex(this.index, subscription);
    }
    const stack = this.index.get(listener) ?? [];
    let latest = stack.pop();
    while (latest !== undefined && !this.subscriptions.has(latest)) latest = stack.pop();
    return latest;
  }

  private addToIndex(index: Map<Listener, Subscription[]>, subscription: Subscription): void {
    const stack = index.get(subscription.listener);
    if (stack === undefined) index.set(subscription.listener, [subscription]);
    else stack.push(subscription);
    this.indexedCount++;
  }
}

export const NO_LISTENERS: Route = [];

/**
 * How many extra listener lists are cached for event names that only a wildcard pattern matches. An
 * app can emit any number of such names, so the cache is cleared at this limit.
 */
const PATTERN_ROUTE_LIMIT = 4096;

/**
 * Stores a bus's subscriptions by name or pattern, and caches the route (the ordered listeners) of
 * each event name. A change takes constant time, and an affected route is rebuilt by the next emit.
 */
export class ListenerTable {
  /**
   * Called for each name or pattern that a member of a consumer group subscribes to or unsubscribes
   * from.
   */
  onGroupChange: (change: SubscriptionChange, group: string, part: Name) => void = noop;
  /**
   * The number of subscriptions with the `group` option, counted once per name or pattern. At zero,
   * an emit skips choosing group members.
   */
  private groupedCount = 0;
  /**
   * The number of subscriptions that have a queue, counted once per name or pattern. At zero, an
   * emit skips the work that keeps queues in emit order.
   */
  private queuedCount = 0;
  private readonly plainRoutes = new Map<Name, Route>();
  private readonly setsByPart: SelectorMap<SubscriptionSet>;
  private readonly routes = new Map<Name, Route>();
  private nextOrder = 0;

  constructor(
    interest: SelectorTracker | undefined,
    private readonly hooks: BusHooks,
  ) {
    this.setsByPart = new SelectorMap(interest, hooks);
  }

  get hasGroups(): boolean {
    return this.groupedCount > 0;
  }

  get hasQueues(): boolean {
    return this.queuedCount > 0;
  }

  /**
   * Returns the event's listeners if `FastPath` can call them directly, and `undefined` otherwise.
   * The list must be cached and not empty, and every subscription must satisfy
   * `Subscription.isPlain`.
   */
  plainRoute(name: Name): Route | undefined {
    return this.plainRoutes.get(name);
  }

  route(name: Name): Route {
    return this.routes.get(name) ?? this.buildRoute(name);
  }

  /**
   * Registers a subscription under all its names and patterns. If any registration throws, all are
   * rolled back.
   */
  add(subscription: Subscription): void {
    const { signal } = subscription.options;
    if (signal?.aborted) return;
    if (signal) subscription.onRemoved = onAbort(signal, () => this.remove(subscription));
    subscription.order = this.nextOrder++;
    subscription.table = this;
    try {
      for (const part of subscription.parts) {
        const subscriptionSet =
          this.setsByPart.byPart.get(part) ?? this.setsByPart.add(part, new SubscriptionSet());
        subscriptionSet.add(subscription);
        subscription.activePartCount++;
        this.changed('subscribe', part, subscription);
      }
    } catch (error) {
      this.remove(subscription);
      subscription.onRemoved();
      throw error;
    }
  }

  remove(subscription: Subscription): void {
    for (const part of subscription.parts) this.removePart(subscription, part);
  }

  /**
   * Removes the most recent subscription of `listener` from one name or pattern, like Node's
   * `removeListener`.
   */
  removeListener(part: Name, listener: Listener): void {
    const latest = this.setsByPart.byPart.get(part)?.takeLatest(listener);
    if (latest !== undefined) this.removePart(latest, part);
  }

  /**
   * Removes all subscriptions from one name or pattern, or from the whole table if `only` is
   * undefined.
   */
  clear(only: Name | undefined): void {
    for (const part of only === undefined ? this.parts() : [only]) {
      for (const subscription of [...(this.setsByPart.byPart.get(part)?.subscriptions ?? [])]) {
        this.removePart(subscription, part);
      }
    }
  }

  query(part: Name | undefined): Route {
    return inOrder(this.setsByPart.query(part));
  }

  parts(): Name[] {
    return [...this.setsByPart.byPart.keys()];
  }

  private removePart(subscription: Subscription, part: Name): void {
    const subscriptions = this.setsByPart.byPart.get(part)?.subscriptions;
    if (!subscriptions?.delete(subscription)) return;
    if (subscriptions.size === 0) this.setsByPart.delete(part);
    subscription.activePartCount--;
    if (subscription.activePartCount === 0) subscription.onRemoved();
    this.changed('unsubscribe', part, subscription);
  }

  private changed(change: SubscriptionChange, part: Name, subscription: Subscription): void {
    this.dropRoutes(isPattern(part) ? undefined : part);
    const { group } = subscription.options;
    const difference = change === 'subscribe' ? 1 : -1;
    if (group !== undefined) this.groupedCount += difference;
    if (subscription.flowControl?.emitOrder !== undefined) this.queuedCount += difference;
    this.hooks.changed(change, part, subscription);
    if (group !== undefined) this.onGroupChange(change, group, part);
  }

  private buildRoute(name: Name): Route {
    // The name is validated only on a cache miss, because only valid names are ever cached.
    checkName(name);
    const { byPart, patterns } = this.setsByPart;
    if (patterns.size === 0 && !byPart.has(name)) return NO_LISTENERS;
    if (this.routes.size >= byPart.size + PATTERN_ROUTE_LIMIT) this.dropRoutes(undefined);
    const route = inOrder(this.setsByPart.matching(name));
    this.routes.set(name, route);
    if (route.length > 0 && route.every(({ isPlain }) => isPlain))
      this.plainRoutes.set(name, route);
    return route;
  }

  private dropRoutes(name: Name | undefined): void {
    if (name === undefined) {
      this.routes.clear();
      this.plainRoutes.clear();
    } else if (this.routes.delete(name)) {
      this.plainRoutes.delete(name);
    }
  }
}

function inOrder(subscriptionSets: readonly SubscriptionSet[]): Subscription[] {
  const sets = subscriptionSets.map((subscriptionSet) => subscriptionSet.subscriptions);
  const distinct = sets.length === 1 ? sets[0]! : new Set(sets.flatMap((set) => [...set]));
  return [...distinct].sort(byCallingOrder);
}
