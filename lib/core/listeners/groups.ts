import type { Args } from '../envelope.js';
import type { Route } from './listener-table.js';
import { byCallingOrder, Subscription } from './subscription.js';

/** The `group` option: picks, for each event, the member whose turn it is. */
export class Groups {
  private turns = 0;

  /** The route with one member of each group left in it. */
  narrow(route: Route, args: Args): Route {
    const groups = new Set(route.map(({ options }) => options.group));
    groups.delete(undefined);
    if (groups.size === 0) return route;
    const narrowed = route.filter(({ options }) => options.group === undefined);
    for (const group of groups) {
      const member = this.pick(membersOf(group, route), args);
      if (member !== undefined) narrowed.push(member);
    }
    return narrowed.sort(byCallingOrder);
  }

  /** Of the members whose filter accepts the event, the one that has waited longest. */
  pick(members: Route, args: Args): Subscription | undefined {
    for (const member of [...members].sort((a, b) => a.lastTurn - b.lastTurn)) {
      const chosen = ask(member, args);
      if (chosen === undefined) continue;
      member.lastTurn = ++this.turns;
      return chosen;
    }
    return undefined;
  }
}

export function membersOf(group: string | undefined, route: Route): Route {
  return route.filter(({ options }) => options.group === group);
}

function ask(member: Subscription, args: Args): Subscription | undefined {
  try {
    return member.accepts(args) ? member : undefined;
  } catch (error) {
    // A filter that throws is a failure of its listener, so it takes that listener's place.
    const rethrow = (): never => {
      throw error;
    };
    const { priority, options, handler } = member;
    const { suppressErrors, afterCommit = false } = options;
    const failing = new Subscription(
      [],
      rethrow,
      { priority, suppressErrors, afterCommit },
      handler,
    );
    failing.liveParts = member.liveParts;
    failing.order = member.order;
    return failing;
  }
}
