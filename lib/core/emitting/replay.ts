import { deliveryOf, type Envelope } from '../envelope.js';
import type { Dispatcher } from '../listeners/dispatcher.js';
import { membersOf } from '../listeners/groups.js';
import type { Route } from '../listeners/listener-table.js';
import type { Subscription } from '../listeners/subscription.js';

/**
 * Gives newly bound handlers an event from before they were bound. Everything else has had it.
 *
 * @param groupsAreRemote Whether a transport gives the groups what is published.
 */
export function replay(
  event: Envelope,
  route: Route,
  handlers: ReadonlySet<Subscription>,
  dispatcher: Dispatcher,
  groupsAreRemote: boolean,
): void {
  const delivery = deliveryOf(event);
  // A group with a member from before the binding has had the event too.
  const isServed = (group: string): boolean =>
    (groupsAreRemote && delivery !== undefined) ||
    membersOf(group, route).some((member) => !handlers.has(member));
  const owed = route.filter((entry) => {
    const { group } = entry.options;
    return handlers.has(entry) && (group === undefined || !isServed(group));
  });
  dispatcher.callAll(dispatcher.takeTurns(owed, event.args), event.name, event.args, delivery);
}
