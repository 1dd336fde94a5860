import { inBackground, nextTurn, within } from '../support/platform.js';
import { abridge } from '../support/text.js';
import type { Wait } from '../waits/wait.js';
import { Drain } from './drain.js';
import type { Lifecycle } from './lifecycle.js';

export const DEFAULT_SHUTDOWN_TIMEOUT = 10_000;

/** How long an open-ended wait may hold the server, and how often that is looked at. */
const GRACE = 1000;
const LOOK_EVERY = 25;

/** A bus that is closing, and how long it waits for any one call or wait. */
export interface Closing {
  readonly lifecycle: Lifecycle;
  readonly timeout: number;
}

/**
 * One shutdown of one or more buses, on real time. `bus.close()` takes its steps in a row, and an
 * app takes them between its own hooks. A bus closes once: where several shutdowns overlap, each step
 * is taken by whichever gets there first, and the others join it. So a hook may await `bus.close()`.
 */
export class Shutdown {
  /** Resolves when the transports deliver no more. */
  private readonly stopped: Promise<Drain>;
  private rounds: Promise<void> = Promise.resolve();
  private readonly givenUp = new WeakSet<Wait>();
  private closed: Promise<void> | undefined;

  constructor(private readonly buses: readonly Closing[]) {
    const stopping = Promise.all(buses.map(({ lifecycle }) => lifecycle.beginShutdown()));
    const draining = buses.map(({ lifecycle, timeout }) => ({ ...lifecycle.workload, timeout }));
    const Context = buses[0]?.lifecycle.contextType;
    this.stopped = stopping.then(() => new Drain(draining, Context && new Context()));
  }

  /** Waits for the listeners that are running, on whichever of the buses, and their follow-ups. */
  drain(awaitsClose?: (handler: string) => boolean): Promise<void> {
    return (this.rounds = this.rounds.then(async () => {
      const drain = await this.stopped;
      if (awaitsClose) drain.exemptFromDrain(awaitsClose);
      if (this.closed === undefined) await drain.wait();
    }));
  }

  /** Ends the streams, so that no feed holds the server. */
  endStreams(): void {
    for (const { lifecycle } of this.buses) lifecycle.endStreams();
  }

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

  /** Waits for listeners and for waits that expect an answer, and then for what those started. */
  async settle(): Promise<void> {
    await Promise.all([this.drain(), ...this.buses.map((bus) => this.awaitAnswers(bus))]);
    await this.drain();
  }

  /** Closes the buses, once. */
  close(): Promise<void> {
    return (this.closed ??= this.stopped.then(async (drain) => {
      drain.stop();
      await Promise.all(this.buses.map(({ lifecycle }) => lifecycle.close()));
    }));
  }

  /** All steps in a row, where there is no server. The second drain is for those woken from a wait. */
  async run(): Promise<void> {
    await this.drain();
    for (const { lifecycle } of this.buses) lifecycle.endWaits();
    await this.drain();
    await this.close();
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
