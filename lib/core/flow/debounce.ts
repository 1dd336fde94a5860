import { noop } from '../support/values.js';
import type { Backlog } from '../queues/backlog.js';
import type { FlowTimers, FlowTimer } from '../queues/flow-timers.js';
import type { HandlerQueues, QueueSlot } from '../queues/handler-queues.js';
import type { FlowSettings } from '../contracts/flow-settings.js';
import type { QueueKey, FlowControlledCall, FlowStage } from '../queues/flow-controlled-call.js';

/**
 * The debounce state for one key. The state is kept until the listener call starts, so a newer
 * event can replace the pending event even after the delay has passed, while the call is queued
 * behind a slow call.
 */
interface DebounceWindow {
  last: FlowControlledCall;
  readonly waitTimer: FlowTimer;
  readonly maxWaitTimer: FlowTimer | undefined;
  /** The window's position in the key's queue. Set once `wait` or `maxWait` has elapsed. */
  slot: QueueSlot | undefined;
}

/**
 * Implements `debounce`: runs the next stage for the last event of each window, in that event's
 * async context.
 */
export function debounceStage(
  next: FlowStage,
  option: NonNullable<FlowSettings['debounce']>,
  queues: HandlerQueues,
  backlog: Backlog,
  flowTimers: FlowTimers,
): FlowStage {
  const { wait, maxWait = 10 * wait } = typeof option === 'number' ? { wait: option } : option;
  const windows = new Map<QueueKey, DebounceWindow>();

  function start({ flowCall }: QueueSlot): void {
    windows.delete(flowCall.key);
    backlog.remove(flowCall);
    flowCall.call.subscription.consumeReservedCall();
    // Resume in a microtask, so that the listener does not run synchronously inside shutdown code
    // or another call.
    void Promise.resolve().then(() => flowCall.resume(next));
  }

  function open(first: FlowControlledCall): unknown {
    backlog.add(first);
    if (!first.call.subscription.reserveCall()) return backlog.remove(first);
    const expire = (): void => enqueue(window);
    const maxWaitTimer = maxWait === Infinity ? undefined : flowTimers.after(maxWait, expire);
    const waitTimer = flowTimers.after(wait, expire);
    const window: DebounceWindow = { last: first, waitTimer, maxWaitTimer, slot: undefined };
    windows.set(first.key, window);
    return first.wait('window');
  }

  function replace(window: DebounceWindow, flowCall: FlowControlledCall): unknown {
    const { last, slot } = window;
    window.last = flowCall;
    backlog.transfer(last, flowCall);
    if (flowCall.call.event.hasTransportBackpressure)
      flowCall.isBuffered = flowCall.backlogCount > 0;
    if (slot === undefined) window.waitTimer.restart();
    else slot.transferTo(flowCall);
    last.resume(noop);
    return flowCall.wait(slot === undefined ? 'window' : 'queue');
  }

  function enqueue(window: DebounceWindow): void {
    window.waitTimer.cancel();
    window.maxWaitTimer?.cancel();
    window.last.waitsIn = 'queue';
    window.slot = queues.add(window.last, start);
    if (window.slot.isRunning) start(window.slot);
  }

  return (flowCall) => {
    const window = windows.get(flowCall.key);
    return window === undefined ? open(flowCall) : replace(window, flowCall);
  };
}
