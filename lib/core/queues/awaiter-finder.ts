import type { WorkTracker } from '../delivery/work-tracker.js';
import { ListenerCall } from '../delivery/listener-call.js';
import type { AwaitableEmit } from '../contracts/flow-control.js';
import { asyncFunctionNames, runChainedTo } from '../support/async-stack.js';
import type { BlockedEmit } from './deadlocks.js';

let markersMade = 0;

/**
 * Finds out which running listener calls are awaiting an emit, for deadlock detection.
 *
 * For each running call, this class starts a "marker": a uniquely named async function that awaits
 * the call. If a marker's name appears in V8's async stack trace of the emit's promise, the marked
 * call is awaiting the emit. Markers are created only once an emit has been blocked for a while.
 *
 * V8 ends a trace at a promise with several `then` handlers, so some awaiting calls can be missed.
 */
export class AwaiterFinder {
  private readonly markerNames = new WeakMap<Promise<unknown>, string>();

  constructor(private readonly workTracker: WorkTracker) {}

  /** Updates `awaitedBy` on each blocked emit with the calls that currently await the emit. */
  async trace(blockedEmits: readonly BlockedEmit[]): Promise<void> {
    const callsByMarker = this.markRunningCalls(blockedEmits);
    const directAwaiters = new Map<AwaitableEmit, ListenerCall | undefined>();
    for (const blocked of blockedEmits) {
      const awaiters = new Set<ListenerCall>();
      let emit: AwaitableEmit | undefined = blocked.emit;
      while (emit !== undefined) {
        if (!directAwaiters.has(emit)) {
          directAwaiters.set(emit, await findDirectAwaiter(emit, callsByMarker));
        }
        const call: ListenerCall | undefined = directAwaiters.get(emit);
        if (call === undefined || awaiters.has(call)) break;
        awaiters.add(call);
        emit = call.state === 'pending' ? call.caller : undefined;
      }
      blocked.awaitedBy = [...awaiters];
    }
  }

  private markRunningCalls(blockedEmits: readonly BlockedEmit[]): Map<string, ListenerCall> {
    const pending = this.workTracker.list().map(({ value }) => value);
    // Also include the calls that occupy concurrency slots. A timed-out call is no longer in
    // `pending`, but keeps its slot until the listener finishes.
    const resources = new Set(blockedEmits.map(({ resource }) => resource));
    const holders = [...resources].flatMap((resource) => resource.holders());
    const callsByMarker = new Map<string, ListenerCall>();
    for (const call of [...pending, ...holders]) {
      if (!(call instanceof ListenerCall) || call.chainEnd === undefined) continue;
      for (const end of [call.chainEnd, call.listenerChainEnd, call.progress?.attemptChainEnd]) {
        if (end !== undefined) callsByMarker.set(this.mark(end), call);
      }
    }
    return callsByMarker;
  }

  private mark(chainEnd: Promise<unknown>): string {
    const known = this.markerNames.get(chainEnd);
    if (known !== undefined) return known;
    const name = `typedEventsCall${++markersMade}`;
    this.markerNames.set(chainEnd, name);
    const marker = { [name]: async (): Promise<unknown> => await chainEnd }[name]!;
    void marker();
    return name;
  }
}

/**
 * Returns the listener call that directly awaits an emit: the first call whose marker function (see
 * `AwaiterFinder`) appears in the async stack trace of the emit's promise.
 */
async function findDirectAwaiter(
  { outcome }: AwaitableEmit,
  callsByMarker: ReadonlyMap<string, ListenerCall>,
): Promise<ListenerCall | undefined> {
  if (!outcome?.promise.awaited) return undefined;
  const names = await runChainedTo(outcome.resolve, asyncFunctionNames);
  return callsByMarker.get(names.find((name) => callsByMarker.has(name)) ?? '');
}
