import { WAITS } from '../delivery/gate.js';
import { noop } from '../support/values.js';
import type { Clock } from './clock.js';
import type { Backlog } from './max-queued.js';
import type { RootContext } from './root-context.js';
import type { FlowSettings } from './settings.js';
import type { Key, Passage, Stage } from './stage.js';

interface Window {
  /** Its call stands for the whole batch, so that a failure is reported once. */
  readonly first: Passage;
  /** Those that the backlog had no room for. Their transport is to read on only as batches end. */
  readonly paced: Passage[];
  close(): void;
}

/** `batch`: goes on with all the events of each window, in no request's context. */
export function batchStage(
  next: Stage,
  { size, wait }: NonNullable<FlowSettings['batch']>,
  backlog: Backlog,
  clock: Clock,
  root: RootContext,
): Stage {
  const windows = new Map<Key, Window>();

  const start: Stage = (first) => {
    backlog.remove(first);
    return next(first);
  };

  function open(first: Passage): Window {
    const { call, key } = first;
    const close = (): void => {
      windows.delete(key);
      timer.cancel();
      call.subscription.spendTime();
      root.run(() => first.resume(start));
    };
    const timer = clock.after(wait, close);
    const window: Window = { first, paced: [], close };
    call.batch = [];
    call.ending = { ended: () => window.paced.forEach((passage) => passage.resume(noop)) };
    windows.set(key, window);
    return window;
  }

  return (passage) => {
    const { call, key } = passage;
    backlog.add(passage);
    if (!windows.has(key) && !call.subscription.reserveTime()) return backlog.remove(passage);
    const { first, paced, close } = windows.get(key) ?? open(passage);
    if (first.call.batch!.push(call.event) === size) close();
    if (passage === first) return WAITS;
    first.weight! += passage.weight!;
    if (passage.weight === 1) return undefined;
    paced.push(passage);
    return WAITS;
  };
}
