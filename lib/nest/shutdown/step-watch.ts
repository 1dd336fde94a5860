import { performance } from 'node:perf_hooks';
import { type ClosingBus, DEFAULT_SHUTDOWN_TIMEOUT, type Shutdown } from '../../core/internal.js';
import { backgroundTimer, noop, realTimer } from '../../core/shared.js';
import type { Deadline } from './deadline.js';
import type { ServerWatch } from './server-watch.js';
import { describeWaits, type RunningPhase, type WaitLimits } from './wait-limits.js';

/** One of Nest's own steps of a shutdown. */
export type NestStep =
  'onModuleDestroy' | 'beforeApplicationShutdown' | 'server' | 'onApplicationShutdown';

/** For how many ms a call that shutdown has given up on may still block the code that awaits it. */
const GRACE = 1000;
const LOOK_EVERY = 25;

/** A step that ends this soon after the bus has let go was held by the bus. */
const SOON = 100;

/**
 * While Nest runs hooks or closes the server, ends whatever of the bus may be holding it: a wait, a
 * stream or an awaited call. Nothing says whose those are, so each gets all the time that it could need.
 */
export class StepWatch implements RunningPhase {
  private readonly began = performance.now();
  readonly allowed: number;
  /** When the bus first let go of anything. */
  private releasedAt: number | undefined;
  private hasSpoken = false;
  private stopTimer = realTimer(() => this.look(), LOOK_EVERY);

  constructor(
    private readonly step: NestStep,
    private readonly buses: readonly ClosingBus[],
    private readonly shutdown: Shutdown,
    private readonly deadline: Deadline,
    private readonly server: ServerWatch,
    private readonly waitLimits: WaitLimits,
  ) {
    this.allowed = deadline.left('late');
  }

  /** The time for which the bus held the step counts against the deadline. */
  stop(): void {
    const { releasedAt, deadline } = this;
    this.stopTimer();
    if (releasedAt === undefined) return;
    // If that is in doubt, the last drain must not pay for it.
    const wasHeld = this.elapsed - releasedAt < SOON;
    deadline.charge(wasHeld ? releasedAt : Math.min(releasedAt, deadline.left('early')));
  }

  get isClosingServer(): boolean {
    return this.step === 'server';
  }

  get elapsed(): number {
    return performance.now() - this.began;
  }

  private look(): void {
    const { buses, shutdown, elapsed, allowed } = this;
    this.server.check(this.step === 'server');
    this.explainOpenServer();
    // Starts the `shutdownTimeout` of the calls that the step has led to.
    shutdown.drain().catch(noop);
    if (elapsed >= allowed && buses.some(({ lifecycle }) => lifecycle.isAwaited)) {
      this.releasedAt ??= elapsed;
      shutdown.giveUp(`at its deadline of ${this.deadline.total} ms`);
    }
    for (const bus of buses) if (this.release(bus, elapsed)) this.releasedAt ??= elapsed;
    // A hook that is blocked in the bus keeps nothing alive, and the process must not end in it.
    const willRelease = buses.some(
      ({ lifecycle, timeout }) =>
        Math.min(timeout, allowed) < Infinity &&
        (elapsed < Math.min(timeout, allowed) + LOOK_EVERY ||
          lifecycle.isAwaited ||
          lifecycle.pendingWaits().length > 0),
    );
    this.stopTimer = (willRelease ? realTimer : backgroundTimer)(() => this.look(), LOOK_EVERY);
  }

  /** Nest waits for open responses without a limit, and without a word. */
  private explainOpenServer(): void {
    const { buses, server, step, elapsed } = this;
    if (this.hasSpoken || buses[0] === undefined || !server.isHeldOpen) return;
    const { log } = buses[0].lifecycle.workload;
    const limit = Math.min(this.allowed, ...buses.map(({ timeout }) => timeout));
    if (step === 'server') {
      // By then the bus has ended every wait and call that a request could be blocked in.
      this.hasSpoken = elapsed >= Math.min(limit, DEFAULT_SHUTDOWN_TIMEOUT) + GRACE;
      if (this.hasSpoken) log.warn(server.describeOpenResponses(elapsed));
    } else if (
      elapsed >= Math.min(limit, GRACE) &&
      buses.some(({ lifecycle }) => lifecycle.hasStreams)
    ) {
      this.hasSpoken = true;
      log.warn(server.describeClosingHook(step));
    }
  }

  /** Returns whether anything was overdue. */
  private release(bus: ClosingBus, elapsed: number): boolean {
    const { lifecycle, timeout } = bus;
    const limit = Math.min(timeout, this.allowed);
    const waits = this.waitLimits.overdueIn(this, bus);
    const hadStreams = elapsed >= limit && lifecycle.endStreams();
    if (this.step !== 'server' && !this.hasSpoken && (hadStreams || waits.length > 0)) {
      this.hasSpoken = true;
      const ended = [
        waits.length > 0 && `rejects the waits for ${describeWaits(waits)}`,
        hadStreams && 'ends its streams',
      ];
      lifecycle.workload.log.error(
        `The ${this.step} hooks have run for ${Math.round(elapsed)} ms, and one may be blocked in ` +
          `the bus, which therefore ${ended.filter(Boolean).join(' and ')}. To end a loop in time, ` +
          'use iterate() and await it in onApplicationShutdown, or pass a "signal" and abort that.',
      );
    }
    for (const wait of waits) wait.close();
    const hadCallers = elapsed >= Math.min(GRACE, limit) && lifecycle.releaseCallers();
    return hadStreams || hadCallers || waits.length > 0;
  }
}
