import type { Name } from '../common/envelope.js';
import { WaitTimeoutError } from '../common/errors.js';
import { abortReasonOf, onAbort, onTimeout, type Schedule } from '../support/cancellation.js';
import { type ListNode, LinkedList, createListNode } from '../support/linked-list.js';
import { NotifyingFlag } from '../support/notifying-flag.js';
import { joinTruncated, escapeText, quote } from '../support/text.js';
import type { DispatchedEvent, CallProgress } from '../contracts/flow-control.js';

/** An unfinished operation for one event, such as a listener call or a publish. */
export interface PendingWork {
  readonly name: Name;
  /** The name of the handler or operation. Used only in reports. */
  readonly handler: string;
  /** True for a listener call, as opposed to the bus's own work such as a publish. */
  readonly isPendingListenerCall?: boolean;
  readonly event?: DispatchedEvent;
  readonly batch?: readonly DispatchedEvent[];
  readonly progress?: CallProgress | undefined;
}

interface IdleLimits {
  readonly timeout?: number | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly schedule?: Schedule;
  /** Describes the work that is still pending, for the timeout error's message. */
  readonly explain?: () => string;
}

/**
 * Temporarily observes a `WorkTracker`, for example during shutdown. The fast path is disabled
 * while an observer is attached.
 */
export interface WorkObserver {
  began(work: ListNode<PendingWork>): void;
  ended(work: ListNode<PendingWork>): void;
  /**
   * Runs `action`, and lets the observer tell the work that `action` starts from unrelated work.
   */
  trace<Result>(action: () => Result): Result;
  /** Called when an event is added to a pending batch. */
  extended(work: ListNode<PendingWork>): void;
  /**
   * Runs `action`, which continues the postponed `work`. The observer treats any new work that
   * `action` starts as caused by `work`.
   */
  resume(work: ListNode<PendingWork>, action: () => void): void;
}

/** Tracks pending listener calls, and the other work that `idle` and shutdown wait for. */
export class WorkTracker {
  readonly supervised = new NotifyingFlag();
  private observers: readonly WorkObserver[] = [];
  private readonly running = new LinkedList<PendingWork>();
  /**
   * The number of published events that the transport has not accepted yet. Shutdown waits for
   * these events in the transport's `close`, not while draining listeners.
   */
  private pendingPublishes = 0;
  private readonly idleWaiters = new LinkedList<() => void>();

  /** Attaches an observer. Returns a function that detaches the observer. */
  supervise(observer: WorkObserver): () => void {
    this.observers = [...this.observers, observer];
    this.supervised.set(true);
    return () => {
      this.observers = this.observers.filter((other) => other !== observer);
      this.supervised.set(this.observers.length > 0);
    };
  }

  get hasIdleWaiters(): boolean {
    return this.idleWaiters.size > 0;
  }

  trace<Result>(action: () => Result): Result {
    return this.observers.reduce((inner, each) => () => each.trace(inner), action)();
  }

  extend(work: ListNode<PendingWork>): void {
    for (const each of this.observers) each.extended(work);
  }

  resume(work: ListNode<PendingWork>, action: () => void): void {
    this.observers.reduce((inner, each) => () => each.resume(work, inner), action)();
  }

  list(): ListNode<PendingWork>[] {
    const links: ListNode<PendingWork>[] = [];
    for (let link = this.running.first; link !== undefined; link = link.next) links.push(link);
    return links;
  }

  begin(work: PendingWork): ListNode<PendingWork> {
    return this.beginWithNode(createListNode(work));
  }

  /**
   * Like `begin`, but takes a list node, so that the fast path can reuse the node of finished work.
   */
  beginWithNode(work: ListNode<PendingWork>): ListNode<PendingWork> {
    this.running.append(work);
    if (this.supervised.on) for (const each of this.observers) each.began(work);
    return work;
  }

  /**
   * Stops tracking `work`, so that `idle` and shutdown no longer wait for it. If the work is still
   * running and fails later, the error is still reported.
   */
  end(work: ListNode<PendingWork>): void {
    this.running.remove(work);
    if (this.supervised.on) for (const each of this.observers) each.ended(work);
    if (this.idleWaiters.size > 0) this.wakeIfIdle();
  }

  /** Tracks `work` until `promise` resolves. The promise must never reject. */
  during(work: PendingWork, promise: Promise<unknown>): void {
    const link = this.begin(work);
    void promise.then(() => this.end(link));
  }

  countPublish(change: 1 | -1): void {
    this.pendingPublishes += change;
    if (this.idleWaiters.size > 0) this.wakeIfIdle();
  }

  /** Resolves when no work is pending and the transport has accepted every published event. */
  idle({ timeout = Infinity, signal, schedule, explain }: IdleLimits): Promise<void> {
    const cleanups: (() => void)[] = [];
    return new Promise<void>((resolve, reject) => {
      if (signal?.aborted) throw abortReasonOf(signal);
      const waiter = this.idleWaiters.push(resolve);
      cleanups.push(() => this.idleWaiters.remove(waiter));
      if (signal) cleanups.push(onAbort(signal, () => reject(abortReasonOf(signal))));
      // Check for idleness in a microtask rather than now. If a listener called `idle()`, the
      // current emit may still have other listeners to start.
      void Promise.resolve().then(() => this.wakeIfIdle());
      if (timeout === Infinity) return;
      const expire = (): void =>
        reject(
          new WaitTimeoutError(
            `Timed out after ${timeout} ms waiting for the bus to be idle. ` +
              (explain?.() ?? `Still running: ${this.describe()}.`),
          ),
        );
      cleanups.push(onTimeout(timeout, expire, schedule));
    }).finally(() => cleanups.forEach((cleanup) => cleanup()));
  }

  /**
   * Describes pending work for an error message: the given `work` (by default, all pending work),
   * and the number of published events that the transport has not accepted yet.
   */
  describe(work: readonly PendingWork[] = this.running.toArray()): string {
    const publishes =
      this.pendingPublishes > 0 && `publish() (${this.pendingPublishes} not yet accepted)`;
    return [describeWork(work), publishes].filter(Boolean).join(', ');
  }

  private wakeIfIdle(): void {
    if (this.running.size + this.pendingPublishes > 0) return;
    for (const wake of this.idleWaiters.toArray()) wake();
  }
}

export function describeWork(list: readonly PendingWork[]): string {
  const counts = new Map<string, number>();
  for (const { name, handler } of list) {
    const call = `${escapeText(handler)} on ${quote(name)}`;
    counts.set(call, (counts.get(call) ?? 0) + 1);
  }
  return joinTruncated(
    Array.from(counts, ([call, count]) => (count > 1 ? `${call} (${count} calls)` : call)),
  );
}
