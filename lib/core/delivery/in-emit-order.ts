import type { Route } from '../listeners/listener-table.js';
import type { CalledEvent } from '../contracts/flow-control.js';

// A listener may emit a second event synchronously, before a later listener has had the first.
// These two functions enclose a delivery, so that the later listener's queue keeps the true order.

/** Reserves the event's position in each queue of the route. Returns whether there is any queue. */
export function reserveQueuePositions(route: Route, event: CalledEvent): boolean {
  let hasQueue = false;
  for (let index = 0; index < route.length; index++) {
    const emitOrder = route[index]!.gate?.emitOrder;
    if (emitOrder === undefined) continue;
    emitOrder.beginEmit(event);
    hasQueue = true;
  }
  return hasQueue;
}

export function releaseQueuePositions(route: Route, event: CalledEvent): void {
  for (let index = 0; index < route.length; index++) route[index]!.gate?.emitOrder?.endEmit(event);
}

/** Runs a delivery that happens outside the pipeline: a replay, or calls that a commit releases. */
export function inEmitOrder<Result>(
  route: Route,
  event: CalledEvent,
  deliver: () => Result,
): Result {
  reserveQueuePositions(route, event);
  try {
    return deliver();
  } finally {
    releaseQueuePositions(route, event);
  }
}
