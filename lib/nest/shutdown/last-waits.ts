import type { ClosingBus, Wait } from '../../core/internal.js';
import { joinTruncated, nextTurn, resolvesWithin } from '../../core/shared.js';
import type { Deadline } from './deadline.js';

/** The waits that expect an answer, which an app is given the time for before it closes. */
export class LastWaits {
  private readonly givenUp = new WeakSet<Wait>();

  constructor(
    private readonly buses: readonly ClosingBus[],
    private readonly deadline: Deadline,
  ) {}

  async answered(): Promise<void> {
    await Promise.all(this.buses.map((bus) => this.awaitAnswers(bus)));
  }

  private async awaitAnswers({ lifecycle, timeout }: ClosingBus): Promise<void> {
    const due = (): Wait[] =>
      lifecycle.pendingWaits().filter((wait) => wait.expectsAnswer && !this.givenUp.has(wait));
    const waits = new Set(due());
    if (waits.size === 0) return;
    const ends = Array.from(waits, (wait) => new Promise<void>((end) => wait.onEnd(end)));
    const limit = Math.min(timeout, Math.floor(this.deadline.left('late')));
    if (await resolvesWithin(limit, Promise.all(ends))) return nextTurn();
    const left = due().filter((wait) => waits.has(wait));
    for (const wait of left) this.givenUp.add(wait);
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
