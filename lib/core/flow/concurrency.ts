import { EventCycleError } from '../common/errors.js';
import { escapeText, quote } from '../support/text.js';
import type { Backlog } from '../queues/backlog.js';
import type { HandlerQueues, Slot } from '../queues/handler-queues.js';
import type { Stage } from '../queues/flow-call.js';
import type { Watchdog } from '../queues/watchdog.js';

const NOW = Promise.resolve();

/** `concurrency`: goes on when one of the key's slots is free, in order and in the emit's own context. */
export function concurrencyStage(
  next: Stage,
  queues: HandlerQueues,
  backlog: Backlog,
  watchdog: Watchdog,
): Stage {
  function start({ passage }: Slot): void {
    backlog.remove(passage);
    watchdog.unwatchEmit(passage);
    // Later, so that a long queue of synchronous calls does not grow the stack.
    void NOW.then(() => passage.resume(next));
  }

  function rejectAsDeadlocked(slot: Slot): void {
    const { passage } = slot;
    const { handler, event } = passage.call;
    slot.release();
    backlog.remove(passage);
    const error = new EventCycleError(
      `An awaited emit of ${quote(event.name)} would wait for ever: the queue of ${escapeText(handler)} ` +
        'is held by a call that waits for this very emit. Use emit() there, which does not wait.',
    );
    passage.resume(() => Promise.reject(error));
  }

  function watchForDeadlock(slot: Slot): void {
    const { passage, queue } = slot;
    const emit = passage.call.caller;
    if (emit === undefined) return;
    watchdog.watchEmit(passage, {
      emit,
      resource: queue,
      breakDeadlock: () => rejectAsDeadlocked(slot),
    });
  }

  return (passage) => {
    if (queues.hasFreeSlot(passage.key)) {
      queues.add(passage, start);
      return next(passage);
    }
    backlog.add(passage);
    watchForDeadlock(queues.add(passage, start));
    return passage.wait('queue');
  };
}
