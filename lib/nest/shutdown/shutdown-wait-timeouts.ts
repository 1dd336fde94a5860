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
  /** The ms that the deadline allows for the phase. */
  readonly allowed: number;
}

/** Decides for how long each pending wait may delay a shutdown, during Nest's phases and between them. */
export class ShutdownWaitTimeouts {
  /** For each phase, the ms into that phase at which each wait was first seen. */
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

  /** Between phases, resolves when the waits that expect an answer have ended or run out of time. */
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
