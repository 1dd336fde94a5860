import { membersOf } from '../delivery/groups.js';
import type { Route } from '../listeners/listener-table.js';
import { byCallingOrder, type Subscription } from '../listeners/subscription.js';
import type { Emission } from './emission.js';

/**
 * Of an event's route, the newly bound handlers that are still owed it. Everything else has had it.
 *
 * @param groupsAreRemote Whether a transport gives the groups what is published.
 */
export function owedHandlers(
  { delivery, stoppedAt }: Emission,
  route: Route,
  handlers: ReadonlySet<Subscription>,
  groupsAreRemote: boolean,
): Route {
  // A group with a member from before the binding has had the event too.
  const isServed = (group: string): boolean =>
    (groupsAreRemote && delivery !== undefined) ||
    membersOf(group, route).some((member) => !handlers.has(member));
  return route.filter((entry) => {
    const { group } = entry.options;
    if (stoppedAt !== undefined && byCallingOrder(entry, stoppedAt) > 0) return false;
    return handlers.has(entry) && (group === undefined || !isServed(group));
  });
}
