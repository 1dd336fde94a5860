import type { Change, Hooks } from '../hooks.js';
import { checkName, type Interest, isPattern, type Name, SelectorMap } from '../selector.js';
import { LinkedList } from '../support/linked-list.js';
import type { Listener, Subscription } from './subscription.js';

/** The listeners of one event in calling order. Never changed, so an emit can keep it. */
export type Route = readonly Subscription[];

/** The subscriptions under one name or pattern, by function so that `off` need not search. */
type Channel = Map<Listener, LinkedList<Subscription>>;

const NOBODY: Route = [];

/** How many routes are cached for names that are known only through patterns. */
const PATTERN_ROUTE_LIMIT = 4096;

/** Who listens to what. Changes take constant time, and a route is rebuilt at its next emit. */
export class ListenerTable {
  /** How many entries are in a group. While there is none, an emit skips taking turns. */
  grouped = 0;
  private readonly channels: SelectorMap<Channel>;
  private readonly routes = new Map<Name, Route>();
  private nextOrder = 0;

  constructor(
    interest: Interest | undefined,
    private readonly hooks: Hooks,
  ) {
    this.channels = new SelectorMap(interest);
  }

  route(name: Name): Route {
    return this.routes.get(name) ?? this.buildRoute(name);
  }

  add(subscription: Subscription, parts: readonly Name[]): void {
    subscription.order = this.nextOrder++;
    for (const part of parts) {
      const channel = this.channels.byPart.get(part) ?? this.channels.add(part, new Map());
      let list = channel.get(subscription.listener);
      if (list === undefined) channel.set(subscription.listener, (list = new LinkedList()));
      subscription.links.set(part, list.push(subscription));
      this.changed('subscribe', part, subscription);
    }
  }

  remove(subscription: Subscription): void {
    for (const part of subscription.links.keys()) this.removePart(subscription, part);
  }

  /** Takes the latest subscription of `listener` off one name or pattern, as Node does. */
  removeListener(part: Name, listener: Listener): void {
    const latest = this.channels.byPart.get(part)?.get(listener)?.last;
    if (latest !== undefined) this.removePart(latest.value, part);
  }

  /** Empties one name or pattern, or all of them. */
  clear(only: Name | undefined): void {
    for (const part of only === undefined ? this.parts() : [only]) {
      const channel = this.channels.byPart.get(part);
      for (const subscription of inOrder(channel ? [channel] : [])) {
        this.removePart(subscription, part);
      }
    }
  }

  query(part: Name | undefined): Route {
    return inOrder(this.channels.query(part));
  }

  parts(): Name[] {
    return [...this.channels.byPart.keys()];
  }

  private removePart(subscription: Subscription, part: Name): void {
    const link = subscription.links.get(part);
    if (link?.list === undefined) return;
    const { list } = link;
    const channel = this.channels.byPart.get(part)!;
    subscription.links.delete(part);
    list.remove(link);
    if (list.size === 0) channel.delete(subscription.listener);
    if (channel.size === 0) this.channels.delete(part);
    if (subscription.links.size === 0) subscription.onRemoved();
    this.changed('unsubscribe', part, subscription);
  }

  private changed(change: Change, part: Name, subscription: Subscription): void {
    if (isPattern(part)) this.routes.clear();
    else this.routes.delete(part);
    if (subscription.options.group !== undefined) this.grouped += change === 'subscribe' ? 1 : -1;
    for (const observer of this.hooks.observers) {
      observer.listenerChanged?.(change, part, subscription);
    }
  }

  private buildRoute(name: Name): Route {
    // Only a valid name is ever cached, so an emit that hits the cache needs no check.
    checkName(name);
    const { byPart, patterns } = this.channels;
    if (patterns.size === 0 && !byPart.has(name)) return NOBODY;
    if (this.routes.size >= byPart.size + PATTERN_ROUTE_LIMIT) this.routes.clear();
    const route = inOrder(this.channels.matching(name));
    this.routes.set(name, route);
    return route;
  }
}

function inOrder(channels: readonly Channel[]): Subscription[] {
  const found: Subscription[] = [];
  for (const channel of channels) for (const list of channel.values()) list.toArray(found);
  const distinct = channels.length > 1 ? [...new Set(found)] : found;
  return distinct.sort((a, b) => b.priority - a.priority || a.order - b.order);
}
