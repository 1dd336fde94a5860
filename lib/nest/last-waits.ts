import { performance } from 'node:perf_hooks';
import type { Closing, Wait } from '../core/internal.js';
import { abridge, inBackground, nextTurn, realTime, within } from '../core/shared.js';
import type { Deadline } from './deadline.js';

/** How long an open-ended wait may hold the server, and how often the waits are looked at. */
const GRACE = 1000;
const LOOK_EVERY = 25;

/** The waits that are pending while an app shuts down. A request or a hook may be what waits. */
export class LastWaits {
  private readonly givenUp = new WeakSet<Wait>();

  constructor(
    private readonly buses: readonly Closing[],
    private readonly deadline: Deadline,
  ) {}

  /**
   * While the server closes, rejects the waits that may be what holds it. Nothing says which
   * request a wait belongs to, so each is given all the time that it could need.
   *
   * @param onLook Called at each look.
   * @returns What to call when the server has closed.
   */
  whileServerCloses(onLook: () => void): () => void {
    const firstSeen = new WeakMap<Wait, number>();
    const isOverdue = (wait: Wait, timeout: number, elapsed: number): boolean => {
      if (!firstSeen.has(wait)) firstSeen.set(wait, elapsed);
      const limit = wait.expectsAnswer || wait.isOfStartup ? timeout : Math.min(GRACE, timeout);
      return elapsed - firstSeen.get(wait)! >= limit;
    };
    return this.watch(isOverdue, onLook);
  }

  /**
   * While the app's hooks of one kind run, rejects the waits once those have taken too long.
   *
   * @returns What to call when they have returned.
   */
  whileHooksRun(hook: string): () => void {
    let hasSpoken = false;
    return this.watch(
      (_wait, timeout, elapsed) => elapsed >= timeout,
      (rejected, { lifecycle }, elapsed) => {
        if (rejected.length === 0 || hasSpoken) return;
        hasSpoken = true;
        lifecycle.workload.log.error(
          `The ${hook} hooks have run for ${Math.round(elapsed)} ms, and one may be blocked in a ` +
            `wait. So those for ${describe(rejected)} are rejected. To end a loop at shutdown, use ` +
            'iterate(), or give its wait a "signal" that onModuleDestroy aborts.',
        );
      },
    );
  }

  /** Waits for those that expect an answer. */
  async answered(): Promise<void> {
    await Promise.all(this.buses.map((bus) => this.awaitAnswers(bus)));
  }

  private async awaitAnswers({ lifecycle, timeout }: Closing): Promise<void> {
    const due = (): Wait[] =>
      lifecycle.pendingWaits().filter((wait) => wait.expectsAnswer && !this.givenUp.has(wait));
    const waits = new Set(due());
    if (waits.size === 0) return;
    const ends = Array.from(waits, (wait) => new Promise<void>((end) => wait.onEnd(end)));
    const limit = Math.min(timeout, Math.floor(this.deadline.left('late')));
    if (await within(limit, Promise.all(ends))) return nextTurn();
    const left = due().filter((wait) => waits.has(wait));
    for (const wait of left) this.givenUp.add(wait);
    lifecycle.workload.log.warn(
      `Shutdown goes on after ${limit} ms without an answer to the waits for ` +
        `${describe(left)}. Cancel them in onModuleDestroy, or ` +
        'allow more time ("shutdownTimeout").',
    );
  }

  /** Rejects what is overdue, and everything once the deadline has passed, until it is stopped. */
  private watch(
    isOverdue: (wait: Wait, timeout: number, elapsed: number) => boolean,
    onLook: (rejected: Wait[], bus: Closing, elapsed: number) => void,
  ): () => void {
    const [began, left] = [performance.now(), this.deadline.left('late')];
    let charged = 0;
    const look = (): void => {
      const elapsed = performance.now() - began;
      let willReject = false;
      for (const bus of this.buses) {
        const waits = bus.lifecycle.pendingWaits();
        const rejected = waits.filter(
          (wait) => elapsed >= left || isOverdue(wait, bus.timeout, elapsed),
        );
        onLook(rejected, bus, elapsed);
        for (const wait of rejected) wait.close();
        // A wait was what held the step, as far as anyone can tell.
        if (rejected.length > 0) {
          this.deadline.charge(elapsed - charged);
          charged = elapsed;
        }
        willReject ||= waits.length > 0 && Math.min(bus.timeout, left) < Infinity;
      }
      // A hook that is blocked in a wait keeps nothing alive, and the process must not end in it.
      stop = (willReject ? realTime : inBackground)(look, LOOK_EVERY);
    };
    let stop = realTime(look, LOOK_EVERY);
    return () => stop();
  }
}

function describe(waits: readonly Wait[]): string {
  return abridge([...new Set(waits.map((wait) => wait.missing()))]);
}
