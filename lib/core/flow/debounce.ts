import { noop } from '../support/values.js';
import type { Clock, Timer } from './clock.js';
import type { Backlog } from './max-queued.js';
import type { FlowSettings } from './settings.js';
import type { Key, Passage, Stage } from './stage.js';

interface Window {
  last: Passage;
  readonly timer: Timer;
}

/** `debounce`: goes on with the last event of each window, in that event's own context. */
export function debounceStage(
  next: Stage,
  option: NonNullable<FlowSettings['debounce']>,
  backlog: Backlog,
  clock: Clock,
): Stage {
  const { wait, maxWait = 10 * wait } = typeof option === 'number' ? { wait: option } : option;
  const windows = new Map<Key, Window>();

  function open(first: Passage): Window | undefined {
    const { key, call } = first;
    const { subscription } = call;
    backlog.add(first);
    if (!subscription.reserveTime()) return void backlog.remove(first);
    const close = (): void => {
      windows.delete(key);
      backlog.remove(window.last);
      subscription.spendTime();
      limit?.cancel();
      window.timer.cancel();
      // Not in the middle of whatever cuts the timer short.
      void Promise.resolve().then(() => window.last.resume(next));
    };
    const limit = maxWait === Infinity ? undefined : clock.after(maxWait, close);
    const window: Window = { last: first, timer: clock.after(wait, close) };
    windows.set(key, window);
    return window;
  }

  return (passage) => {
    const window = windows.get(passage.key) ?? open(passage);
    if (window === undefined) return undefined;
    const { last } = window;
    if (last !== passage) {
      window.last = passage;
      passage.weight = last.weight;
      last.resume(noop);
      window.timer.restart();
    }
    return passage.wait();
  };
}
