import type { ClosingBus, Wait } from '../../core/internal.js';
import { joinTruncated, nextTurn, resolvesWithin } from '../../core/shared.js';
import type { ShutdownBudget } from './shutdown-budget.js';

/** For how many ms a wait without a timeout may keep the HTTP server from closing. */
const OPEN_ENDED_GRACE = 1000;

/** One of Nest's shutdown phases, while it runs. */
export interface RunningPhase {
  readonly isClosingServer: boolean;
  /** The ms since the phase began. */
  readonly elapsed: number;
  /** How long the bus may block this phase without exceeding `shutdownDeadline`, in ms. */
  readonly allowed: number;
}

/**
 * Decides how long each pending wait (a call such as `waitFor`) may delay a shutdown, both during
 * Nest's shutdown phases and between them.
 */
export class ShutdownWaitTimeouts {
  /** When `overdueIn()` first saw each pending wait, in ms since the start of each phase. */
  private readonly firstSeen = new WeakMap<RunningPhase, WeakMap<Wait, number>>();
  private readonly abandoned = new WeakSet<Wait>();

  constructor(
    private readonly buses: readonly ClosingBus[],
    private readonly deadline: ShutdownBudget,
  ) {}

  /** Returns the pending waits that may be blocking a phase and have used up their time limit. */
  overdueIn(phase: RunningPhase, { lifecycle, timeout }: ClosingBus): Wait[] {
    const { isClosingServer, elapsed, allowed } = phase;
    const firstSeen = this.firstSeen.get(phase) ?? new WeakMap<Wait, number>();
    this.firstSeen.set(phase, firstSeen);
    return lifecycle.pendingWaits().filter((wait) => {
      if (!firstSeen.has(wait)) firstSeen.set(wait, elapsed);
      const age = elapsed - firstSeen.get(wait)!;
      if (elapsed >= allowed) return true;
      if (wait.expectsAnswer) return age >= timeout;
      if (!isClosingServer) return elapsed >= timeout;
      return age >= (wait.isOfStartup ? timeout : Math.min(OPEN_ENDED_GRACE, timeout));
    });
  }

  /**
   * Resolves when every pending wait that has a `timeout` or a `trigger` has ended, or when the
   * shutdown's time limit is reached. Called between Nest's shutdown phases.
   */
  async waitForAnswers(): Promise<void> {
    await Promise.all(this.buses.map((bus) => this.awaitAnswers(bus)));
  }

  private async awaitAnswers({ lifecycle, timeout }: ClosingBus): Promise<void> {
    const due = (): Wait[] =>
      lifecycle.pendingWaits().filter((wait) => wait.expectsAnswer && !this.abandoned.has(wait));
    const waits = new Set(due());
    if (waits.size === 0) return;
    const ends = Array.from(waits, (wait) => new Promise<void>((end) => wait.onEnd(end)));
    const limit = Math.min(timeout, Math.floor(this.deadline.timeLeft('late')));
    if (await resolvesWithin(limit, Promise.all(ends))) return nextTurn();
    const left = due().filter((wait) => waits.has(wait));
    for (const wait of left) this.abandoned.add(wait);
    lifecycle.workload.log.warn(
      `Shutdown goes on after ${limit} ms without an answer to the waits for ` +
        `${describeWaits(left)}. Cancel them in onModuleDestroy, or ` +
        'allow more time ("shutdownTimeout").',
    );
  }
}

export function describeWaits(waits: readonly Wait[]): string {
  return joinTruncated([...new Set(waits.map((wait) => wait.missing()))]);
}
