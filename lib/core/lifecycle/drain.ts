import { type Activity, describeWork, type Work } from '../delivery/activity.js';
import type { Log } from '../hooks.js';
import { onTimeout } from '../support/cancellation.js';
import type { Link } from '../support/linked-list.js';
import { type AsyncContext, inBackground, realTime } from '../support/platform.js';
import { noop } from '../support/values.js';

/** What shutdown waits for on one bus, and how long for each call. */
export interface Draining {
  readonly activities: readonly Activity[];
  readonly timeout: number;
  readonly log: Log;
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
  private readonly traces = new WeakMap<Link<Work>, Trace | undefined>();
  /** The calls of this round, and what stops the timer of each. */
  private readonly awaited = new Map<Link<Work>, () => void>();
  private readonly givenUp = new Map<Draining, Work[]>();
  private untraced = 0;
  private round = 0;
  private endRound: () => void = noop;
  private following = true;
  /** What ends its timer and its supervision. */
  private readonly stops: (() => void)[] = [];

  constructor(
    private readonly buses: readonly Draining[],
    private readonly context: AsyncContext<Trace> | undefined,
  ) {
    const limit = followLimit(Math.max(0, ...buses.map(({ timeout }) => timeout)));
    this.stops.push(onTimeout(limit, () => (this.following = false), inBackground));
    for (const bus of buses) {
      for (const activity of bus.activities) {
        const stop = activity.supervise({
          began: (work) => this.began(work, activity, bus),
          ended: (work) => this.ended(work),
          trace: (action) =>
            context ? context.run(context.getStore() ?? { round: 0 }, action) : action(),
        });
        this.stops.push(stop);
      }
    }
  }

  /** One round. The last must have ended. */
  async wait(): Promise<void> {
    this.round++;
    for (const bus of this.buses) {
      for (const activity of bus.activities) {
        for (const work of activity.list()) this.await(work, activity, bus);
      }
    }
    if (this.awaited.size > 0) await new Promise<void>((resolve) => (this.endRound = resolve));
    for (const [{ log, timeout }, calls] of this.givenUp) {
      log.warn(
        `Shutdown goes on after ${timeout} ms without these listeners, which are still running: ` +
          `${describeWork(calls)}. Make them finish sooner, or allow more time ("shutdownTimeout"). ` +
          'No time is enough for one that awaits close() itself: write "void app.close()" and return.',
      );
    }
    this.givenUp.clear();
  }

  /** Ends the supervision, and with it the round. */
  stop(): void {
    for (const stop of [...this.stops, ...this.awaited.values()]) stop();
    this.context?.disable();
    this.endRound();
  }

  private began(work: Link<Work>, activity: Activity, bus: Draining): void {
    const trace = this.context?.getStore();
    this.traces.set(work, trace);
    if (this.awaited.size === 0 || !this.following) return;
    if (this.untraced > 0 || trace?.round === this.round) this.await(work, activity, bus);
  }

  private await(work: Link<Work>, activity: Activity, bus: Draining): void {
    const trace = this.traces.get(work);
    if (trace === undefined) this.untraced++;
    else trace.round = this.round;
    const giveUp = (): void => {
      const calls = this.givenUp.get(bus) ?? [];
      const { name, handler } = work.value;
      calls.push({ name, handler });
      this.givenUp.set(bus, calls);
      activity.end(work);
    };
    this.awaited.set(work, onTimeout(bus.timeout, giveUp, realTime));
  }

  private ended(work: Link<Work>): void {
    const stopTimer = this.awaited.get(work);
    if (stopTimer === undefined) return;
    stopTimer();
    this.awaited.delete(work);
    if (this.traces.get(work) === undefined) this.untraced--;
    if (this.awaited.size === 0) this.endRound();
  }
}

/**
 * For how long after shutdown began follow-ups are waited for. A chain of events may have no end,
 * and an orchestrator kills a process that takes much longer than it was told to expect.
 */
function followLimit(timeout: number): number {
  return Math.min(10 * timeout, timeout + 10_000);
}
