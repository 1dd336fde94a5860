import type { Subscription } from '../listeners/subscription.js';
import type { PendingWork } from './work-tracker.js';

/** What one handler or listener is doing. */
export interface HandlerStats {
  /** `Class.method` for an `@OnEvent` handler, else the function's name. */
  handler: string;
  /** The calls that are running. */
  running: number;
  /** The events in its queues and windows, and the calls that await a retry. */
  waiting: number;
  /** The calls that have finally failed since the bus was created, whoever got the error. */
  failed: number;
}

/** Bounds the counts of an app that generates its listeners' names. */
const MAX_HANDLERS = 10_000;

/** Counts final failures by handler. The other figures are read from the pending calls on demand. */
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
