import type { Route } from '../listeners/listener-table.js';
import { byCallingOrder } from '../listeners/subscription.js';
import { Call } from './call.js';
import type { DispatchedEvent } from '../contracts/flow-control.js';

/** The `group` option: picks, for each event, the member whose turn it is. */
export class GroupBalancer {
  private turns = 0;

  /** A call for each listener outside a group and for one member of each, in calling order. */
  choose(route: Route, event: DispatchedEvent): Call[] {
    const calls = membersOf(undefined, route).map((listener) => new Call(listener, event));
    if (calls.length === route.length) return calls;
    for (const group of new Set(route.map(({ options }) => options.group))) {
      if (group === undefined || event.servedGroups?.includes(group)) continue;
      const call = new Call(route[0]!, event);
      if (!this.assign(call, membersOf(group, route))) continue;
      calls.push(call);
      (event.servedGroups ??= []).push(group);
    }
    return calls.sort((a, b) => byCallingOrder(a.subscription, b.subscription));
  }

  /**
   * Gives a call to the member that has waited longest, of those whose filter accepts the event.
   * None is asked twice. Returns whether there was one.
   */
  assign(call: Call, members: Route): boolean {
    const triedMembers = (call.triedMembers ??= []);
    const candidates = members.filter((member) => !triedMembers.includes(member));
    for (const member of candidates.sort((a, b) => a.lastTurn - b.lastTurn)) {
      triedMembers.push((call.subscription = member));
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
