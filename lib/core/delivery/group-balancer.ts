import type { Route } from '../listeners/listener-table.js';
import { byCallingOrder } from '../listeners/subscription.js';
import { ListenerCall } from './listener-call.js';
import type { DispatchedEvent } from '../contracts/flow-control.js';

/** Implements the `group` option: picks one member of each group per event, round-robin. */
export class GroupBalancer {
  private turns = 0;

  /**
   * Creates a call for each ungrouped listener and for one member of each group, in calling order.
   */
  choose(route: Route, event: DispatchedEvent): ListenerCall[] {
    const calls = membersOf(undefined, route).map((listener) => new ListenerCall(listener, event));
    if (calls.length === route.length) return calls;
    for (const group of new Set(route.map(({ options }) => options.group))) {
      if (group === undefined || event.servedGroups?.includes(group)) continue;
      const call = new ListenerCall(route[0]!, event);
      if (!this.assign(call, membersOf(group, route))) continue;
      calls.push(call);
      event.servedGroups ??= [];
      event.servedGroups.push(group);
    }
    return calls.sort((a, b) => byCallingOrder(a.subscription, b.subscription));
  }

  /**
   * Assigns the call to the least recently chosen member whose filter accepts the event. No
   * member's filter runs twice for the same call. Returns whether a member was found.
   */
  assign(call: ListenerCall, members: Route): boolean {
    call.triedMembers ??= [];
    const { triedMembers } = call;
    const candidates = members.filter((member) => !triedMembers.includes(member));
    for (const member of candidates.sort((a, b) => a.lastTurn - b.lastTurn)) {
      call.subscription = member;
      triedMembers.push(member);
      if (!call.passesFilter()) continue;
      member.lastTurn = ++this.turns;
      return true;
    }
    return false;
  }
}

export function membersOf(group: string | undefined, route: Route): Route {
  return route.filter(({ options }) => options.group === group);
}
