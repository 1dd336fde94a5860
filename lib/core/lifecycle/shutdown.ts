import { Drain } from './drain.js';
import type { Lifecycle } from './lifecycle.js';

export const DEFAULT_SHUTDOWN_TIMEOUT = 10_000;

/** A bus that is shutting down, and its time limit in ms for each listener call or wait. */
export interface ClosingBus {
  readonly lifecycle: Lifecycle;
  readonly timeout: number;
}

/**
 * Shuts down one or more buses, using real timers even if timers are faked. `bus.close()` runs the
 * steps back to back, and a Nest app runs them between its shutdown hooks. A bus closes only once:
 * if shutdowns overlap, the first to reach a step performs it and the others await the result. So a
 * hook may safely await `bus.close()`.
 */
export class Shutdown {
  /** Resolves when every transport has stopped delivering, or has failed to stop. */
  private readonly stopped: Promise<unknown>;
  /**
   * Errors from stopping the transports. They are stored so that a failure does not interrupt the
   * shutdown, and `close` throws the first error at the end.
   */
  private readonly failures: unknown[] = [];
  private readonly drainer: Drain;
  private closed: Promise<unknown> | undefined;

  constructor(private readonly buses: readonly ClosingBus[]) {
    const recordFailure = (error: unknown): unknown => this.failures.push(error);
    this.stopped = Promise.all(
      buses.map(({ lifecycle }) => lifecycle.beginShutdown().catch(recordFailure)),
    );
    const draining = buses.map(({ lifecycle, timeout }) => ({ ...lifecycle.workload, timeout }));
    const Context = buses[0]?.lifecycle.contextType;
    this.drainer = new Drain(draining, Context && new Context());
  }

  /**
   * Waits for the running listeners of all the buses, and for the follow-up calls that they cause.
   */
  async drain(): Promise<void> {
    await this.stopped;
    if (this.closed === undefined) await this.drainer.wait();
  }

  /**
   * Stops waiting for the running listeners, and reports them. `when` is the reason for the log
   * message.
   */
  giveUp(when: string): void {
    if (this.closed !== undefined) return;
    void this.drainer.wait();
    this.drainer.giveUpAll(when);
  }

  /** Closes the buses. Repeated calls return the same promise. */
  close(): Promise<unknown> {
    if (this.closed !== undefined) return this.closed;
    this.drainer.stop();
    const closed = Promise.all(this.buses.map(({ lifecycle }) => lifecycle.close()));
    this.closed = closed.then(() => {
      if (this.failures.length > 0) throw this.failures[0];
    });
    return this.closed;
  }

  /**
   * Runs all shutdown steps in sequence, for a bus without a server. Drains a second time after
   * rejecting the pending waits, because code that catches such a rejection may emit more events.
   */
  async run(): Promise<void> {
    await this.drain();
    for (const { lifecycle } of this.buses) lifecycle.endWaits();
    await this.drain();
    await this.close();
  }
}
