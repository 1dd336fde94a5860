import { performance } from 'node:perf_hooks';
import { resolvesWithin } from '../../core/shared.js';

/** Kubernetes kills a process after 30 s. */
const DEFAULT_DEADLINE = 25_000;

export function defaultDeadline(shutdownTimeout: number): number {
  return Math.max(DEFAULT_DEADLINE, 2.5 * shutdownTimeout);
}

/** Before the server has closed, after that, and for the transport to close. */
export type Stage = 'early' | 'late' | 'transport';

/** `shutdownDeadline`: the time that the bus may add to a close. The app's own hooks use none of it. */
export class Deadline {
  /** What each stage leaves for those after it. */
  private readonly reserves: Record<Stage, number>;
  private spent = 0;
  /** Overlapping closes wait side by side, which counts once. */
  private waiting = 0;
  private waitingSince = 0;

  /** @param timeout How long one call may take. */
  constructor(
    readonly total: number,
    timeout: number,
  ) {
    const last = Math.min(0.04 * total, 1000);
    this.reserves = {
      early: last + Math.min(0.4 * total, timeout),
      late: last,
      // For timers, which are never early and often late.
      transport: last / 4,
    };
  }

  left(stage: Stage): number {
    if (this.total === Infinity) return Infinity;
    const running = this.waiting > 0 ? performance.now() - this.waitingSince : 0;
    return Math.max(0, this.total - this.reserves[stage] - this.spent - running);
  }

  /** Waits for `work` for as long as the stage allows. Returns whether that was enough. */
  async allow(stage: Stage, work: Promise<unknown>): Promise<boolean> {
    const left = this.left(stage);
    if (this.waiting++ === 0) this.waitingSince = performance.now();
    try {
      return await resolvesWithin(left, work);
    } finally {
      if (--this.waiting === 0) this.charge(performance.now() - this.waitingSince);
    }
  }

  charge(time: number): void {
    this.spent += time;
  }
}
