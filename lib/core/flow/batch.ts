import { WAITS } from '../contracts/flow-control.js';
import { noop } from '../support/values.js';
import type { Backlog } from '../queues/backlog.js';
import { Backpressure } from '../queues/backpressure.js';
import type { Clock, Timer } from '../queues/flow-timers.js';
import type { HandlerQueues, Slot } from '../queues/handler-queues.js';
import type { RootContext } from '../queues/root-context.js';
import type { FlowSettings } from '../contracts/flow-settings.js';
import type { Key, Passage, Stage } from '../queues/flow-call.js';
import type { Watchdog } from '../queues/watchdog.js';

/** A batch that still takes events. It does so until it is full or its call starts. */
interface OpenBatch {
  /** The first event's call stands for the whole batch, so that a failure is reported once. */
  readonly first: Passage;
  /** A transport's events that the backlog had no room for. They stay pending until the batch ends. */
  readonly pendingForTransport: Passage[];
  /** Rings after `wait` ms. Undefined once the batch has joined its key's queue. */
  timer: Timer | undefined;
}

/** `batch`: goes on with all the events of each window, in no request's context. */
export function batchStage(
  next: Stage,
  { size, wait }: NonNullable<FlowSettings['batch']>,
  queues: HandlerQueues,
  backlog: Backlog,
  { clock, root, watchdog }: { clock: Clock; root: RootContext; watchdog: Watchdog },
): Stage {
  const openBatches = new Map<Key, OpenBatch>();
  const backpressure = new Backpressure(accept, queues, backlog, watchdog);

  queues.onSlotReleased.push((key) => {
    const batch = openBatches.get(key);
    if (batch !== undefined && queues.hasFreeSlot(key)) backlog.remove(batch.first);
    backpressure.acceptBlockedOf(key);
    backpressure.acceptBlocked();
  });

  function start({ passage }: Slot): void {
    if (openBatches.get(passage.key)?.first === passage) close(passage);
    backlog.remove(passage);
    root.run(() => passage.resume(next));
    backpressure.acceptBlocked();
  }

  function open(first: Passage): OpenBatch {
    const timer = clock.after(wait, () => enqueue(batch));
    const batch: OpenBatch = { first, pendingForTransport: [], timer };
    first.call.batch = [first.call.event];
    first.waitsIn = 'window';
    first.onEnd = () => batch.pendingForTransport.forEach((passage) => passage.resume(noop));
    openBatches.set(first.key, batch);
    return batch;
  }

  function close({ key, call }: Passage): void {
    openBatches.delete(key);
    call.subscription.spendTime();
  }

  function enqueue(batch: OpenBatch): void {
    if (batch.timer === undefined) return;
    batch.timer.cancel();
    batch.timer = undefined;
    batch.first.waitsIn = 'queue';
    const slot = queues.add(batch.first, start);
    if (slot.isRunning) start(slot);
  }

  function openBatchOf(key: Key): OpenBatch | undefined {
    const batch = openBatches.get(key);
    if (batch?.first.call.givenUpWith === undefined) return batch;
    // Shutdown has given this batch up and reported it, so it must not take any more events.
    close(batch.first);
    return undefined;
  }

  function addToBatch(passage: Passage): unknown {
    const { call, key, runner } = passage;
    const existing = openBatchOf(key);
    if (existing === undefined && !call.subscription.reserveTime()) return undefined;
    if (call.event.isPaced || !queues.hasFreeSlot(key)) backlog.addUnchecked(passage);

    const batch = existing ?? open(passage);
    const { first } = batch;
    if (passage !== first) {
      runner.addToBatch(first.call, call.event);
      backlog.transfer(passage, first);
    }
    if (first.call.batch!.length === size) {
      close(first);
      enqueue(batch);
    }
    if (passage === first) return WAITS;
    if (!call.event.isPaced || call.isBuffered) return undefined;
    passage.waitsIn = 'batch';
    batch.pendingForTransport.push(passage);
    return WAITS;
  }

  function accept(passage: Passage): unknown {
    const result = addToBatch(passage);
    passage.runner.unblockEmit(passage.call);
    return result;
  }

  return (passage) => backpressure.pass(passage);
}
