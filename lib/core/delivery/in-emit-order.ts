import type { Route } from '../listeners/listener-table.js';
import type { DispatchedEvent } from '../contracts/flow-control.js';

// A listener may synchronously emit a second event before a later listener has received the first
// event. Wrapping a delivery in `reserveQueuePositions` and `releaseQueuePositions` keeps the later
// listener's queue in emit order.

/** Reserves the event's position in each queue of the route. Returns whether there is any queue. */
export function reserveQueuePositions(route: Route, event: DispatchedEvent): boolean {
  let hasQueue = false;
  for (let index = 0; index < route.length; index++) {
    const emitOrder = route[index]!.flowControl?.emitOrder;
    if (emitOrder === undefined) continue;
    emitOrder.beginEmit(event);
    hasQueue = true;
  }
  return hasQueue;
}

export function releaseQueuePositions(route: Route, event: DispatchedEvent): void {
  for (let index = 0; index < route.length; index++)
    route[index]!.flowControl?.emitOrder?.endEmit(event);
}

/**
 * Preserves emit order for a delivery that bypasses the pipeline: a replay, or calls released by a
 * commit.
 */
export function inEmitOrder<Result>(
  route: Route,
  event: DispatchedEvent,
  deliver: () => Result,
): Result {
  reserveQueuePositions(route, event);
  try {
    return deliver();
  } finally {
    releaseQueuePositions(route, event);
  }
}
