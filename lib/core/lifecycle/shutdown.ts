import { Drain } from './drain.js';
import type { Lifecycle } from './lifecycle.js';

export const DEFAULT_SHUTDOWN_TIMEOUT = 10_000;

/** A bus that is closing, and how long it waits for any one call or wait. */
export interface ClosingBus {
  readonly lifecycle: Lifecycle;
  readonly timeout: number;
}

/**
 * One shutdown of one or more buses, on real time. `bus.close()` takes its steps in a row, and an
 * app takes them between its own hooks. A bus closes once: where several shutdowns overlap, each step
 * is taken by whichever gets there first, and the others join it. So a hook may await `bus.close()`.
 */
export class Shutdown {
  /** Resolves when the transports deliver no more, or have failed to stop. */
  private readonly stopped: Promise<unknown>;
  /** Those failures wait for `close`, so that they cut no step short. */
  private readonly failures: unknown[] = [];
  private readonly rounds: Drain;
  private closed: Promise<unknown> | undefined;

  constructor(private readonly buses: readonly ClosingBus[]) {
    const keep = (error: unknown): unknown => this.failures.push(error);
    this.stopped = Promise.all(buses.map(({ lifecycle }) => lifecycle.beginShutdown().catch(keep)));
    const draining = buses.map(({ lifecycle, timeout }) => ({ ...lifecycle.workload, timeout }));
    const Context = buses[0]?.lifecycle.contextType;
    this.rounds = new Drain(draining, Context && new Context());
  }

  /** Waits for the listeners that are running, on whichever of the buses, and their follow-ups. */
  async drain(): Promise<void> {
    await this.stopped;
    if (this.closed === undefined) await this.rounds.wait();
  }

  /** Waits no longer for the listeners that are running. */
  giveUp(when: string): void {
    if (this.closed !== undefined) return;
    void this.rounds.wait();
    this.rounds.giveUpAll(when);
  }

  /** Closes the buses, once. */
  close(): Promise<unknown> {
    if (this.closed !== undefined) return this.closed;
    this.rounds.stop();
    const closed = Promise.all(this.buses.map(({ lifecycle }) => lifecycle.close()));
    return (this.closed = closed.then(() => {
      if (this.failures.length > 0) throw this.failures[0];
    }));
  }

  /** All steps in a row, where there is no server. The second drain is for those woken from a wait. */
  async run(): Promise<void> {
    await this.drain();
    for (const { lifecycle } of this.buses) lifecycle.endWaits();
    await this.drain();
    await this.close();
  }
}
