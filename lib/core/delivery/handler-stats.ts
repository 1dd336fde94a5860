import type { Subscription } from '../listeners/subscription.js';
import type { PendingWork } from './work-tracker.js';

/** Current call counts for one handler or listener. */
export interface HandlerStats {
  /** `Class.method` for an `@OnEvent` handler, else the function's name. */
  handler: string;
  /** The number of calls that are running. */
  running: number;
  /**
   * The number of events waiting in the handler's queues, debounce windows and batches, plus calls
   * waiting for a retry.
   */
  waiting: number;
  /**
   * The number of calls that have failed, after any retries, since the bus was created. Includes
   * errors thrown to the emit's caller as well as errors sent to `onError`.
   */
  failed: number;
}

/** Limits memory use in an app that generates listener names dynamically. */
const MAX_HANDLERS = 10_000;

/**
 * Counts each handler's failed calls, after any retries. The `running` and `waiting` stats are
 * computed on demand from the pending calls.
 */
export class FailureCounts {
  readonly byHandler = new Map<string, number>();

  add(handler: string): void {
    const count = this.byHandler.get(handler) ?? 0;
    if (count > 0 || this.byHandler.size < MAX_HANDLERS) this.byHandler.set(handler, count + 1);
  }
}

export function collectStats(
  subscriptions: readonly Subscription[],
  pending: readonly PendingWork[],
  failures: FailureCounts,
): HandlerStats[] {
  const rows = new Map<string, HandlerStats>();
  const rowOf = (handler: string): HandlerStats => {
    if (!rows.has(handler)) rows.set(handler, { handler, running: 0, waiting: 0, failed: 0 });
    return rows.get(handler)!;
  };
  for (const { handler } of subscriptions) rowOf(handler);
  for (const [handler, failed] of failures.byHandler) rowOf(handler).failed = failed;
  for (const { handler, isPendingListenerCall, progress, batch } of pending) {
    const waitsIn = progress?.waitsIn;
    if (!isPendingListenerCall || waitsIn === 'batch') continue;
    if (waitsIn === undefined) rowOf(handler).running++;
    else rowOf(handler).waiting += waitsIn === 'retry' ? 1 : (batch?.length ?? 1);
  }
  return [...rows.values()];
}
