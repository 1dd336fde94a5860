import { noop } from '../support/values.js';
import type { Backlog } from '../queues/backlog.js';
import type { Clock, Timer } from '../queues/flow-timers.js';
import type { HandlerQueues, Slot } from '../queues/handler-queues.js';
import type { FlowSettings } from '../contracts/flow-settings.js';
import type { Key, Passage, Stage } from '../queues/flow-call.js';

/** The window stays open until its call starts, so the last event also wins behind a slow call. */
interface Window {
  last: Passage;
  readonly waitTimer: Timer;
  readonly maxWaitTimer: Timer | undefined;
  /** The window's place in its key's queue, once a timer has rung. */
  slot: Slot | undefined;
}

/** `debounce`: goes on with the last event of each window, in that event's own context. */
export function debounceStage(
  next: Stage,
  option: NonNullable<FlowSettings['debounce']>,
  queues: HandlerQueues,
  backlog: Backlog,
  clock: Clock,
): Stage {
  const { wait, maxWait = 10 * wait } = typeof option === 'number' ? { wait: option } : option;
  const windows = new Map<Key, Window>();

  function start({ passage }: Slot): void {
    windows.delete(passage.key);
    backlog.remove(passage);
    passage.call.subscription.spendTime();
    // In a microtask, so that the listener does not run inside shutdown's or another call's code.
    void Promise.resolve().then(() => passage.resume(next));
  }

  function open(first: Passage): unknown {
    backlog.add(first);
    if (!first.call.subscription.reserveTime()) return backlog.remove(first);
    const expire = (): void => enqueue(window);
    const maxWaitTimer = maxWait === Infinity ? undefined : clock.after(maxWait, expire);
    const waitTimer = clock.after(wait, expire);
    const window: Window = { last: first, waitTimer, maxWaitTimer, slot: undefined };
    windows.set(first.key, window);
    return first.wait('window');
  }

  function replace(window: Window, passage: Passage): unknown {
    const { last, slot } = window;
    window.last = passage;
    backlog.transfer(last, passage);
    if (passage.call.event.isPaced) passage.call.isBuffered = passage.backlogCount > 0;
    if (slot === undefined) window.waitTimer.restart();
    else slot.handTo(passage);
    last.resume(noop);
    return passage.wait(slot === undefined ? 'window' : 'queue');
  }

  function enqueue(window: Window): void {
    window.waitTimer.cancel();
    window.maxWaitTimer?.cancel();
    window.last.waitsIn = 'queue';
    window.slot = queues.add(window.last, start);
    if (window.slot.isRunning) start(window.slot);
  }

  return (passage) => {
    const window = windows.get(passage.key);
    return window === undefined ? open(passage) : replace(window, passage);
  };
}
