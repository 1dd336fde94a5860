import { performance } from 'node:perf_hooks';
import { resolvesWithin } from '../../core/shared.js';

/** The default `shutdownDeadline` in ms. Kubernetes kills a terminating process after 30 s. */
const DEFAULT_DEADLINE = 25_000;

export function defaultDeadline(shutdownTimeout: number): number {
  return Math.max(DEFAULT_DEADLINE, 2.5 * shutdownTimeout);
}

/**
 * The parts of the time budget: `early` before the HTTP server has closed, `late` after that, and
 * `transport` while the transport closes.
 */
export type DeadlineStage = 'early' | 'late' | 'transport';

/**
 * Tracks the `shutdownDeadline` budget: the time that the bus may add to a shutdown. Time spent in
 * the app's own hooks does not count.
 */
export class ShutdownBudget {
  /** The ms that each stage must leave for later stages. */
  private readonly reserves: Record<DeadlineStage, number>;
  private spent = 0;
  /**
   * The number of `waitWithinBudget()` calls in progress. Counted so that concurrent `close()`
   * calls do not deduct the same period from the budget twice.
   */
  private activeWaits = 0;
  private waitingSince = 0;

  /** @param timeout How long one handler call may take, in ms. */
  constructor(
    readonly total: number,
    timeout: number,
  ) {
    const transportReserve = Math.min(0.04 * total, 1000);
    this.reserves = {
      early: transportReserve + Math.min(0.4 * total, timeout),
      late: transportReserve,
      // A margin for timers, which often fire late.
      transport: transportReserve / 4,
    };
  }

  timeLeft(stage: DeadlineStage): number {
    if (this.total === Infinity) return Infinity;
    const running = this.activeWaits > 0 ? performance.now() - this.waitingSince : 0;
    return Math.max(0, this.total - this.reserves[stage] - this.spent - running);
  }

  /**
   * Waits for `work` until the stage's budget runs out. Returns whether `work` finished in time.
   */
  async waitWithinBudget(stage: DeadlineStage, work: Promise<unknown>): Promise<boolean> {
    const timeLeft = this.timeLeft(stage);
    if (this.activeWaits++ === 0) this.waitingSince = performance.now();
    try {
      return await resolvesWithin(timeLeft, work);
    } finally {
      if (--this.activeWaits === 0) this.charge(performance.now() - this.waitingSince);
    }
  }

  charge(time: number): void {
    this.spent += time;
  }
}
