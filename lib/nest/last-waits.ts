import type { Closing, Wait } from '../core/internal.js';
import { abridge, inBackground, nextTurn, within } from '../core/shared.js';

/** How long an open-ended wait may hold the server, and how often that is looked at. */
const GRACE = 1000;
const LOOK_EVERY = 25;

/** The waits that are pending while an app shuts down. A request may be what waits. */
export class LastWaits {
  private readonly givenUp = new WeakSet<Wait>();

  constructor(private readonly buses: readonly Closing[]) {}

  /**
   * While the server closes, rejects the waits that may be what holds it. Nothing says which
   * request a wait belongs to, so each is given all the time that it could need.
   *
   * @param onLook Called at each look.
   * @returns What to call when the server has closed.
   */
  whileServerCloses(onLook: () => void): () => void {
    const firstSeen = new WeakMap<Wait, number>();
    let elapsed = 0;
    const look = (): void => {
      onLook();
      for (const { lifecycle, timeout } of this.buses) {
        for (const wait of lifecycle.pendingWaits()) {
          if (!firstSeen.has(wait)) firstSeen.set(wait, elapsed);
          const limit = wait.expectsAnswer || wait.isOfStartup ? timeout : Math.min(GRACE, timeout);
          if (elapsed - firstSeen.get(wait)! >= limit) wait.close();
        }
      }
      elapsed += LOOK_EVERY;
      stop = inBackground(look, LOOK_EVERY);
    };
    let stop = inBackground(look, LOOK_EVERY);
    return () => stop();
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
    if (await within(timeout, Promise.all(ends))) return nextTurn();
    const left = due().filter((wait) => waits.has(wait));
    for (const wait of left) this.givenUp.add(wait);
    lifecycle.workload.log.warn(
      `Shutdown goes on after ${timeout} ms without an answer to the waits for ` +
        `${abridge(left.map((wait) => wait.missing()))}. Cancel them in onModuleDestroy, or ` +
        'allow more time ("shutdownTimeout").',
    );
  }
}
