import { EventCycleError } from '../errors.js';
import type { Hooks } from '../hooks.js';
import { escapeText, quote } from '../support/text.js';
import type { Deadlocks } from './deadlocks.js';
import type { Backlog } from './max-queued.js';
import { Queue, Slot } from './slot.js';
import type { Key, Stage } from './stage.js';
import { Stalls } from './stalls.js';

const NOW = Promise.resolve();

/** `concurrency`: goes on when one of the key's slots is free, in order and in the emit's own context. */
export function concurrencyStage(
  next: Stage,
  limit: number,
  backlog: Backlog,
  deadlocks: Deadlocks,
  hooks: Hooks,
): Stage {
  const queues = new Map<Key, Queue>();
  const stalls = new Stalls(queues, hooks);

  const run = (slot: Slot): unknown => deadlocks.runIn(slot, next);
  const resume = (slot: Slot): void => slot.passage.resume(() => run(slot));

  function release(slot: Slot): void {
    const { queue } = slot;
    queue.running.remove(slot.link);
    deadlocks.ended(slot);
    const following = queue.waiting.first?.value;
    if (following !== undefined) {
      leave(following);
      occupy(following);
      // Later, so that a long queue of synchronous calls does not grow the stack.
      void NOW.then(() => resume(following));
    } else if (queue.running.size === 0) {
      queues.delete(slot.passage.key);
    }
  }

  function occupy(slot: Slot): void {
    slot.queue.running.append(slot.link);
    deadlocks.began(slot);
  }

  function wait(slot: Slot): unknown {
    backlog.add(slot.passage);
    stalls.joined(slot.queue);
    slot.queue.waiting.append(slot.link);
    if (slot.caller !== undefined) deadlocks.watch(slot, refuse);
    return slot.passage.wait();
  }

  function leave(slot: Slot): void {
    slot.queue.waiting.remove(slot.link);
    backlog.remove(slot.passage);
    stalls.left(slot.queue);
  }

  function refuse(slot: Slot): void {
    const { handler, event } = slot.passage.call;
    leave(slot);
    const error = new EventCycleError(
      `An awaited emit of ${quote(event.name)} would wait for ever: the queue of ${escapeText(handler)} ` +
        'is held by a call that waits for this very emit. Use emit() there, which does not wait.',
    );
    slot.passage.resume(() => Promise.reject(error));
  }

  return (passage) => {
    let queue = queues.get(passage.key);
    if (queue === undefined) queues.set(passage.key, (queue = new Queue(release)));
    const slot = new Slot(queue, passage, passage.call.caller && deadlocks.current);
    if (queue.running.size >= limit) return wait(slot);
    occupy(slot);
    return run(slot);
  };
}
