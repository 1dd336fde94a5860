import { type WorkTracker, describeWork, type PendingWork } from '../delivery/work-tracker.js';
import type { Log } from '../contracts/log.js';
import { onTimeout } from '../support/cancellation.js';
import type { ListNode } from '../support/linked-list.js';
import { type AsyncContext, backgroundTimer, realTimer } from '../support/platform.js';
import { noop } from '../support/values.js';

/** One bus as `Drain` sees it: the work to wait for, and the time limit for each call. */
export interface DrainTarget {
  readonly workTrackers: readonly WorkTracker[];
  readonly timeout: number;
  readonly log: Log;
  /** Stops waiting for a call, and reports the call to `onError`. */
  giveUp(work: ListNode<PendingWork>, workTracker: WorkTracker, when: string): void;
}

export const MORE_TIME_ADVICE =
  'Make listeners finish sooner, or allow more time ("shutdownTimeout" and "shutdownDeadline").';

interface AwaitedWork {
  readonly bus: DrainTarget;
  readonly workTracker: WorkTracker;
  stopTimer(): void;
}

/**
 * An async-context marker shared by a call that starts during shutdown and all the calls that it
 * causes.
 */
interface DrainTrace {
  /** The latest drain round that waited for a call with this marker. */
  round: number;
}

/**
 * Waits during shutdown for the running listener calls and for the calls that they cause
 * ("follow-ups"), but not for calls caused by unrelated new events. Each such wait is a "round".
 * Follow-ups are recognised by a marker in `AsyncLocalStorage`. A call that began before shutdown
 * has no marker, so while such a call is awaited, every new call is treated as a follow-up.
 */
export class Drain {
  private readonly traces = new WeakMap<ListNode<PendingWork>, DrainTrace | undefined>();
  /** The calls that the current round is waiting for. */
  private readonly awaited = new Map<ListNode<PendingWork>, AwaitedWork>();
  /**
   * The calls that the current round stopped waiting for before they finished. Collected so that
   * only one warning is logged for each bus and reason.
   */
  private givenUp: { bus: DrainTarget; when: string; work: PendingWork }[] = [];
  private untracedCount = 0;
  private round = 0;
  private roundEnded = Promise.resolve();
  private resolveRound: () => void = noop;
  private awaitsFollowUps = true;
  /**
   * Run by `stop`: these functions cancel the timer that limits the wait for follow-up calls, and
   * detach this drain from the work trackers.
   */
  private readonly cleanups: (() => void)[] = [];

  constructor(
    private readonly buses: readonly DrainTarget[],
    private readonly context: AsyncContext<DrainTrace> | undefined,
  ) {
    const limit = followUpTimeLimit(Math.max(0, ...buses.map(({ timeout }) => timeout)));
    this.cleanups.push(onTimeout(limit, () => (this.awaitsFollowUps = false), backgroundTimer));
    for (const bus of buses) {
      for (const workTracker of bus.workTrackers) {
        const stop = workTracker.supervise({
          began: (work) => this.began(work, workTracker, bus),
          ended: (work) => this.ended(work),
          trace: (action) =>
            context ? context.run(context.getStore() ?? { round: 0 }, action) : action(),
          extended: (work) => this.awaitIfFollowUp(work, workTracker, bus),
          resume: (work, action) => this.resume(work, action),
        });
        this.cleanups.push(stop);
      }
    }
  }

  /**
   * Begins a round, or adds the calls that are running now to the current round. Resolves when the
   * round ends.
   */
  wait(): Promise<void> {
    if (this.awaited.size === 0) {
      this.round++;
      this.roundEnded = new Promise((resolve) => (this.resolveRound = resolve));
    }
    for (const bus of this.buses) {
      for (const workTracker of bus.workTrackers) {
        for (const work of workTracker.list()) this.await(work, workTracker, bus);
      }
    }
    if (this.awaited.size === 0) this.endRound();
    return this.roundEnded;
  }

  /**
   * Stops waiting for all unfinished calls, which ends the round. `when` is a phrase for the
   * warning, such as "after 500 ms" in "Shutdown goes on after 500 ms without these listeners".
   */
  giveUpAll(when: string): void {
    for (const work of [...this.awaited.keys()]) this.giveUp(work, when);
  }

  /**
   * Detaches this drain from the work trackers, cancels its timers, and resolves a pending `wait`.
   */
  stop(): void {
    for (const stop of this.cleanups) stop();
    for (const { stopTimer } of this.awaited.values()) stopTimer();
    this.context?.disable();
    this.endRound();
  }

  private began(work: ListNode<PendingWork>, workTracker: WorkTracker, bus: DrainTarget): void {
    this.traces.set(work, this.context?.getStore());
    this.awaitIfFollowUp(work, workTracker, bus);
  }

  private awaitIfFollowUp(
    work: ListNode<PendingWork>,
    workTracker: WorkTracker,
    bus: DrainTarget,
  ): void {
    if (this.awaited.size === 0 || !this.awaitsFollowUps) return;
    const trace = this.context?.getStore();
    if (this.untracedCount > 0 || trace?.round === this.round) this.await(work, workTracker, bus);
  }

  /**
   * Runs `action` under the async-context marker that `work` started with, so that the calls it
   * causes count as follow-ups. Needed for a listener with `batch`, which runs outside the async
   * context of the emits that filled the batch.
   */
  private resume(work: ListNode<PendingWork>, action: () => void): void {
    const trace = this.traces.get(work);
    if (trace === undefined || this.context === undefined) action();
    else this.context.run(trace, action);
  }

  private await(work: ListNode<PendingWork>, workTracker: WorkTracker, bus: DrainTarget): void {
    if (this.awaited.has(work)) return;
    const trace = this.traces.get(work);
    if (trace === undefined) this.untracedCount++;
    else trace.round = this.round;
    const expire = (): void => this.giveUp(work, `after ${bus.timeout} ms`);
    this.awaited.set(work, {
      bus,
      workTracker,
      stopTimer: onTimeout(bus.timeout, expire, realTimer),
    });
  }

  private giveUp(work: ListNode<PendingWork>, when: string): void {
    const { bus, workTracker } = this.awaited.get(work)!;
    // Copy the fields, since the fast path reuses its work records.
    this.givenUp.push({ bus, when, work: { name: work.value.name, handler: work.value.handler } });
    bus.giveUp(work, workTracker, when);
  }

  private ended(work: ListNode<PendingWork>): void {
    const awaited = this.awaited.get(work);
    if (awaited === undefined) return;
    awaited.stopTimer();
    this.awaited.delete(work);
    if (this.traces.get(work) === undefined) this.untracedCount--;
    if (this.awaited.size === 0) this.endRound();
  }

  private endRound(): void {
    while (this.givenUp[0] !== undefined) {
      const { bus, when } = this.givenUp[0];
      const hasSameBusAndReason = (other: { bus: DrainTarget; when: string }): boolean =>
        other.bus === bus && other.when === when;
      const calls = this.givenUp.filter(hasSameBusAndReason).map(({ work }) => work);
      this.givenUp = this.givenUp.filter((other) => !hasSameBusAndReason(other));
      bus.log.warn(
        `Shutdown goes on ${when} without these listeners, which are still running: ` +
          `${describeWork(calls)}. ${MORE_TIME_ADVICE} No time is enough for one that awaits close() ` +
          'itself: write "void app.close()" and return.',
      );
    }
    this.resolveRound();
  }
}

/**
 * Returns how long after the start of shutdown new follow-up calls are still awaited, in ms. A
 * chain of events may be endless, and an orchestrator kills a process that far exceeds its expected
 * shutdown time.
 */
function followUpTimeLimit(timeout: number): number {
  return Math.min(10 * timeout, timeout + 10_000);
}
