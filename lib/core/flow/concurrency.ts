import { EventCycleError } from '../common/errors.js';
import { escapeText, quote } from '../support/text.js';
import type { Backlog } from '../queues/backlog.js';
import type { HandlerQueues, QueueSlot } from '../queues/handler-queues.js';
import type { FlowStage } from '../queues/flow-controlled-call.js';
import type { QueueWatchdog } from '../queues/queue-watchdog.js';

const RESOLVED = Promise.resolve();

/**
 * Implements `concurrency`: runs the next stage when the key has a free slot. Calls start in order,
 * each in the async context of its emit.
 */
export function concurrencyStage(
  next: FlowStage,
  queues: HandlerQueues,
  backlog: Backlog,
  watchdog: QueueWatchdog,
): FlowStage {
  function start({ flowCall }: QueueSlot): void {
    backlog.remove(flowCall);
    watchdog.unwatchEmit(flowCall);
    // Resume in a microtask, so that a long queue of synchronous calls does not overflow the stack.
    void RESOLVED.then(() => flowCall.resume(next));
  }

  function rejectAsDeadlocked(slot: QueueSlot): void {
    const { flowCall } = slot;
    const { handler, event } = flowCall.call;
    slot.release();
    backlog.remove(flowCall);
    const error = new EventCycleError(
      `An awaited emit of ${quote(event.name)} would wait for ever: the queue of ${escapeText(handler)} ` +
        'is held by a call that waits for this very emit. Use emit() there, which does not wait.',
    );
    flowCall.resume(() => Promise.reject(error));
  }

  function watchForDeadlock(slot: QueueSlot): void {
    const { flowCall, queue } = slot;
    const emit = flowCall.call.caller;
    if (emit === undefined) return;
    watchdog.watchEmit(flowCall, {
      emit,
      resource: queue,
      breakDeadlock: () => rejectAsDeadlocked(slot),
    });
  }

  return (flowCall) => {
    if (queues.hasFreeSlot(flowCall.key)) {
      queues.add(flowCall, start);
      return next(flowCall);
    }
    backlog.add(flowCall);
    watchForDeadlock(queues.add(flowCall, start));
    return flowCall.wait('queue');
  };
}
