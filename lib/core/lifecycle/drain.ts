import { type WorkTracker, describeWork, type PendingWork } from '../delivery/work-tracker.js';
import type { Log } from '../contracts/log.js';
import { onTimeout } from '../support/cancellation.js';
import type { ListNode } from '../support/linked-list.js';
import { type AsyncContext, backgroundTimer, realTimer } from '../support/platform.js';
import { noop } from '../support/values.js';

/** What shutdown waits for on one bus, and how long for each call. */
export interface DrainTarget {
  readonly workTrackers: readonly WorkTracker[];
  readonly timeout: number;
  readonly log: Log;
  /** Stops waiting for a call, and tells `onError`. */
  giveUp(work: ListNode<PendingWork>, workTracker: WorkTracker, when: string): void;
}

export const MORE_TIME =
  'Make listeners finish sooner, or allow more time ("shutdownTimeout" and "shutdownDeadline").';

interface AwaitedWork {
  readonly bus: DrainTarget;
  readonly workTracker: WorkTracker;
  stopTimer(): void;
}

/** Shared by a call that starts during shutdown, and by all that it leads to. */
interface Trace {
  /** The last round that had to wait for it. */
  round: number;
}

/**
 * Waits, in rounds, for the calls that are running and for their follow-ups, but not for the fresh
 * traffic beside them. It tells the two apart by asynchronous context. A call from before shutdown
 * has none, so while one of those is awaited, every new call may be its follow-up.
 */
export class Drain {
  private readonly traces = new WeakMap<ListNode<PendingWork>, Trace | undefined>();
  /** The calls of this round. */
  private readonly awaited = new Map<ListNode<PendingWork>, AwaitedWork>();
  /** Those given up in it, for one warning for each bus and reason. */
  private givenUp: { bus: DrainTarget; when: string; work: PendingWork }[] = [];
  private untraced = 0;
  private round = 0;
  private roundEnded = Promise.resolve();
  private resolveRound: () => void = noop;
  private following = true;
  /** What ends its timer and its supervision. */
  private readonly stops: (() => void)[] = [];

  constructor(
    private readonly buses: readonly DrainTarget[],
    private readonly context: AsyncContext<Trace> | undefined,
  ) {
    const limit = followLimit(Math.max(0, ...buses.map(({ timeout }) => timeout)));
    this.stops.push(onTimeout(limit, () => (this.following = false), backgroundTimer));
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
        this.stops.push(stop);
      }
    }
  }

  /** Begins a round, or adds what is running now to the one under way. Resolves when that ends. */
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

  /** Ends the round now. `when` completes the sentence "Shutdown goes on …". */
  giveUpAll(when: string): void {
    for (const work of [...this.awaited.keys()]) this.giveUp(work, when);
  }

  /** Ends the supervision, and with it the round. */
  stop(): void {
    for (const stop of this.stops) stop();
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
    if (this.awaited.size === 0 || !this.following) return;
    const trace = this.context?.getStore();
    if (this.untraced > 0 || trace?.round === this.round) this.await(work, workTracker, bus);
  }

  /** A batch runs outside the context of its emits, so its trace has to be restored. */
  private resume(work: ListNode<PendingWork>, action: () => void): void {
    const trace = this.traces.get(work);
    if (trace === undefined || this.context === undefined) action();
    else this.context.run(trace, action);
  }

  private await(work: ListNode<PendingWork>, workTracker: WorkTracker, bus: DrainTarget): void {
    if (this.awaited.has(work)) return;
    const trace = this.traces.get(work);
    if (trace === undefined) this.untraced++;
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
    // A copy, since the short way reuses its records.
    this.givenUp.push({ bus, when, work: { name: work.value.name, handler: work.value.handler } });
    bus.giveUp(work, workTracker, when);
  }

  private ended(work: ListNode<PendingWork>): void {
    const awaited = this.awaited.get(work);
    if (awaited === undefined) return;
    awaited.stopTimer();
    this.awaited.delete(work);
    if (this.traces.get(work) === undefined) this.untraced--;
    if (this.awaited.size === 0) this.endRound();
  }

  private endRound(): void {
    while (this.givenUp[0] !== undefined) {
      const { bus, when } = this.givenUp[0];
      const isAlike = (other: { bus: DrainTarget; when: string }): boolean =>
        other.bus === bus && other.when === when;
      const calls = this.givenUp.filter(isAlike).map(({ work }) => work);
      this.givenUp = this.givenUp.filter((other) => !isAlike(other));
      bus.log.warn(
        `Shutdown goes on ${when} without these listeners, which are still running: ` +
          `${describeWork(calls)}. ${MORE_TIME} No time is enough for one that awaits close() ` +
          'itself: write "void app.close()" and return.',
      );
    }
    this.resolveRound();
  }
}

/**
 * For how long after shutdown began follow-ups are waited for. A chain of events may have no end,
 * and an orchestrator kills a process that takes much longer than it was told to expect.
 */
function followLimit(timeout: number): number {
  return Math.min(10 * timeout, timeout + 10_000);
}
