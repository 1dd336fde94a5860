import { noop } from '../support/values.js';
import type { Clock, Timer } from './clock.js';
import type { Backlog } from './max-queued.js';
import type { FlowSettings } from './settings.js';
import type { Key, Passage, Stage } from './stage.js';

interface Window {
  last: Passage;
  /** Missing once its time is up. It then stays open only for as long as its key is busy. */
  timers: readonly [wait: Timer, maxWait: Timer | undefined] | undefined;
}

/** `debounce`: goes on with the last event of each window, in that event's own context. */
export function debounceStage(
  next: Stage,
  option: NonNullable<FlowSettings['debounce']>,
  concurrency: number,
  backlog: Backlog,
  clock: Clock,
): Stage {
  const { wait, maxWait = 10 * wait } = typeof option === 'number' ? { wait: option } : option;
  const windows = new Map<Key, Window>();
  /** How many calls each key has under way. */
  const busy = new Map<Key, number>();

  function open(first: Passage): void {
    const { key, call } = first;
    backlog.add(first);
    if (!call.subscription.reserveTime()) return backlog.remove(first);
    const expire = (): void => {
      for (const timer of window.timers!) timer?.cancel();
      window.timers = undefined;
      closeIfDue(key);
    };
    const limit = maxWait === Infinity ? undefined : clock.after(maxWait, expire);
    const window: Window = { last: first, timers: [clock.after(wait, expire), limit] };
    windows.set(key, window);
  }

  function replace(window: Window, passage: Passage): void {
    const { last } = window;
    window.last = passage;
    passage.weight = last.weight;
    if (passage.call.event.isPaced) passage.call.isBuffered = last.weight === 1;
    last.resume(noop);
    window.timers?.[0].restart();
  }

  function closeIfDue(key: Key): void {
    const [window, calls] = [windows.get(key), busy.get(key) ?? 0];
    if (window === undefined || window.timers !== undefined || calls >= concurrency) return;
    const { last } = window;
    windows.delete(key);
    busy.set(key, calls + 1);
    backlog.remove(last);
    last.call.subscription.spendTime();
    last.call.ending = {
      // A call that has timed out keeps its key until it really ends.
      ended: () => (last.overrun ? void last.overrun.then(() => ended(key)) : ended(key)),
    };
    // Not in the middle of whatever has cut the timer short, or has ended the last call.
    void Promise.resolve().then(() => last.resume(next));
  }

  function ended(key: Key): void {
    const calls = busy.get(key)! - 1;
    if (calls === 0) busy.delete(key);
    else busy.set(key, calls);
    closeIfDue(key);
  }

  return (passage) => {
    const window = windows.get(passage.key);
    if (window === undefined) open(passage);
    else replace(window, passage);
    return windows.has(passage.key) ? passage.wait() : undefined;
  };
}
