import type { Lifecycle } from './lifecycle.js';

export const DEFAULT_SHUTDOWN_TIMEOUT = 10_000;

/** A bus that is closing, and how long each of its drains may take. */
export interface Closing {
  readonly lifecycle: Lifecycle;
  readonly timeout: number;
}

/** The steps of closing. `bus.close()` takes them in a row, and an app between its own hooks. */
export class Shutdown {
  constructor(private readonly buses: readonly Closing[]) {}

  /**
   * Stops reading from transports, then waits for running listeners and their follow-ups, on
   * whichever of the buses. Those that outlast the timeout are logged and not waited for again.
   */
  async drain(): Promise<void> {
    let waiting = await Promise.all(
      this.buses.map(async ({ lifecycle, timeout }) => ({ ...(await lifecycle.drain()), timeout })),
    );
    const started = Date.now();
    do {
      const results = await Promise.all(
        waiting.map(async ({ activity, log, timeout }) => {
          try {
            await activity.idle({ timeout: Math.max(0, timeout - (Date.now() - started)) });
            return true;
          } catch {
            log.warn(
              `Shutdown goes on after ${timeout} ms without these listeners, which are still running: ` +
                `${activity.describe()}. Make them finish sooner, or allow more time ("shutdownTimeout").`,
            );
            activity.abandon();
            return false;
          }
        }),
      );
      waiting = waiting.filter((_, index) => results[index]);
    } while (waiting.some(({ activity }) => activity.busy));
  }

  /** Returns whether there were any. */
  endWatches(): boolean {
    return this.buses.map(({ lifecycle }) => lifecycle.endWatches()).includes(true);
  }

  async finish(): Promise<void> {
    await this.drain();
    await Promise.all(this.buses.map(({ lifecycle }) => lifecycle.close()));
  }

  /** All steps in a row. The last drain is for listeners that were blocked in a wait. */
  async run(): Promise<void> {
    await this.drain();
    this.endWatches();
    await this.finish();
  }
}
