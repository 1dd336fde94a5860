import type { Route } from '../listeners/listener-table.js';
import type { DispatchedEvent } from '../contracts/flow-control.js';

// A listener may synchronously emit a second event before a later listener has received the first
// event. Wrapping a delivery in `reserveQueuePositions` and `releaseQueuePositions` keeps the later
// listener's queue in emit order.

/**
 * Reserves the event's position in the queue of each listener in `route`. Returns whether any of
 * the listeners has a queue.
 */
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
 * Runs `deliver` with the event's position reserved in each listener's queue, so that an event
 * emitted by a listener cannot overtake this event. For deliveries that happen after the original
 * emit: replayed events, and calls that waited for a transaction to commit.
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
