import { POSTPONED } from '../contracts/flow-control.js';
import { noop } from '../support/values.js';
import type { Backlog } from '../queues/backlog.js';
import { Backpressure } from '../queues/backpressure.js';
import type { FlowTimers, FlowTimer } from '../queues/flow-timers.js';
import type { HandlerQueues, QueueSlot } from '../queues/handler-queues.js';
import type { RootAsyncContext } from '../queues/root-async-context.js';
import type { FlowSettings } from '../contracts/flow-settings.js';
import type { QueueKey, FlowControlledCall, FlowStage } from '../queues/flow-controlled-call.js';
import type { QueueWatchdog } from '../queues/queue-watchdog.js';

/** A batch that accepts more events, until the batch is full or the listener call starts. */
interface OpenBatch {
  /**
   * The call of the first event, which represents the whole batch so that a failure is reported
   * once.
   */
  readonly first: FlowControlledCall;
  /**
   * The calls for events from a transport that arrived while the backlog was full. These calls stay
   * pending until the batch has been handled, which makes the transport slow down its reading.
   */
  readonly pendingForTransport: FlowControlledCall[];
  /** Fires after `wait` ms. Undefined once the batch has been added to the key's queue. */
  timer: FlowTimer | undefined;
}

/**
 * Implements `batch`: collects events, then runs the next stage once per batch, outside any
 * request's async context.
 */
export function batchStage(
  next: FlowStage,
  { size, wait }: NonNullable<FlowSettings['batch']>,
  queues: HandlerQueues,
  backlog: Backlog,
  {
    flowTimers,
    root,
    watchdog,
  }: { flowTimers: FlowTimers; root: RootAsyncContext; watchdog: QueueWatchdog },
): FlowStage {
  const openBatches = new Map<QueueKey, OpenBatch>();
  const backpressure = new Backpressure(accept, queues, backlog, watchdog);

  queues.onSlotReleased.push((key) => {
    const batch = openBatches.get(key);
    if (batch !== undefined && queues.hasFreeSlot(key)) backlog.remove(batch.first);
    backpressure.acceptBlockedOf(key);
    backpressure.acceptBlocked();
  });

  function start({ flowCall }: QueueSlot): void {
    if (openBatches.get(flowCall.key)?.first === flowCall) close(flowCall);
    backlog.remove(flowCall);
    root.run(() => flowCall.resume(next));
    backpressure.acceptBlocked();
  }

  function open(first: FlowControlledCall): OpenBatch {
    const timer = flowTimers.after(wait, () => enqueue(batch));
    const batch: OpenBatch = { first, pendingForTransport: [], timer };
    first.call.batch = [first.call.event];
    first.waitsIn = 'window';
    first.onEnd = () => batch.pendingForTransport.forEach((flowCall) => flowCall.resume(noop));
    openBatches.set(first.key, batch);
    return batch;
  }

  function close({ key, call }: FlowControlledCall): void {
    openBatches.delete(key);
    call.subscription.consumeReservedCall();
  }

  function enqueue(batch: OpenBatch): void {
    if (batch.timer === undefined) return;
    batch.timer.cancel();
    batch.timer = undefined;
    batch.first.waitsIn = 'queue';
    const slot = queues.add(batch.first, start);
    if (slot.isRunning) start(slot);
  }

  function openBatchOf(key: QueueKey): OpenBatch | undefined {
    const batch = openBatches.get(key);
    if (batch?.first.call.shutdownError === undefined) return batch;
    // Shutdown has already reported this batch as failed, so the batch must not accept more events.
    close(batch.first);
    return undefined;
  }

  function addToBatch(flowCall: FlowControlledCall): unknown {
    const { call, key, runner } = flowCall;
    const existing = openBatchOf(key);
    if (existing === undefined && !call.subscription.reserveCall()) return undefined;
    if (call.event.hasTransportBackpressure || !queues.hasFreeSlot(key))
      backlog.addUnchecked(flowCall);

    const batch = existing ?? open(flowCall);
    const { first } = batch;
    if (flowCall !== first) {
      runner.addToBatch(first.call, call.event);
      backlog.transfer(flowCall, first);
    }
    if (first.call.batch!.length === size) {
      close(first);
      enqueue(batch);
    }
    if (flowCall === first) return POSTPONED;
    if (!call.event.hasTransportBackpressure || flowCall.isBuffered) return undefined;
    flowCall.waitsIn = 'batch';
    batch.pendingForTransport.push(flowCall);
    return POSTPONED;
  }

  function accept(flowCall: FlowControlledCall): unknown {
    const result = addToBatch(flowCall);
    flowCall.runner.unblockEmit(flowCall.call);
    return result;
  }

  return (flowCall) => backpressure.pass(flowCall);
}
