import { performance } from 'node:perf_hooks';
import { type ClosingBus, DEFAULT_SHUTDOWN_TIMEOUT, type Shutdown } from '../../core/internal.js';
import { backgroundTimer, noop, realTimer } from '../../core/shared.js';
import type { ShutdownBudget } from './shutdown-budget.js';
import type { HttpServerMonitor } from './http-server-monitor.js';
import {
  describeWaits,
  type RunningPhase,
  type ShutdownWaitTimeouts,
} from './shutdown-wait-timeouts.js';

/** The phases of Nest's shutdown: three rounds of hooks, and the closing of the HTTP server. */
export type ShutdownPhase =
  'onModuleDestroy' | 'beforeApplicationShutdown' | 'server' | 'onApplicationShutdown';

/**
 * How many ms into a phase the bus waits before it rejects the awaited emits whose handlers
 * shutdown has given up on.
 */
const ABANDONED_CALL_GRACE = 1000;
const POLL_INTERVAL = 25;

/**
 * If a shutdown phase ends within this many ms after the bus ended a wait, a stream or an awaited
 * emit, the bus is assumed to have been blocking that phase.
 */
const BLOCKED_PHASE_WINDOW = 100;

/**
 * Keeps the bus from blocking one phase of Nest's shutdown, by ending overdue waits (such as
 * `waitFor`), streams and awaited emits. There is no way to tell which of these the phase is
 * blocked on, so none is ended before its own time limit.
 */
export class ShutdownPhaseWatchdog implements RunningPhase {
  private readonly startedAt = performance.now();
  readonly allowed: number;
  /** When the bus first ended a wait, a stream or an awaited emit, in ms since the phase began. */
  private releasedAt: number | undefined;
  private hasWarned = false;
  private stopTimer = realTimer(() => this.poll(), POLL_INTERVAL);

  constructor(
    private readonly phase: ShutdownPhase,
    private readonly buses: readonly ClosingBus[],
    private readonly shutdown: Shutdown,
    private readonly deadline: ShutdownBudget,
    private readonly server: HttpServerMonitor,
    private readonly waitLimits: ShutdownWaitTimeouts,
  ) {
    this.allowed = deadline.timeLeft('late');
  }

  /**
   * Stops polling, and deducts the time that the bus blocked this phase from the shutdown budget.
   */
  stop(): void {
    const { releasedAt, deadline } = this;
    this.stopTimer();
    if (releasedAt === undefined) return;
    // If the phase went on long after the bus ended its waits, something else may have blocked the
    // phase. In that case, limit the deduction so that the final drain keeps its reserved time.
    const wasBlockedByBus = this.elapsed - releasedAt < BLOCKED_PHASE_WINDOW;
    deadline.charge(
      wasBlockedByBus ? releasedAt : Math.min(releasedAt, deadline.timeLeft('early')),
    );
  }

  get isClosingServer(): boolean {
    return this.phase === 'server';
  }

  get elapsed(): number {
    return performance.now() - this.startedAt;
  }

  private poll(): void {
    const { buses, shutdown, elapsed, allowed } = this;
    this.server.check(this.phase === 'server');
    this.explainOpenServer();
    // Call `drain()` on every poll, so that handler calls that began during this phase also get a
    // `shutdownTimeout`.
    shutdown.drain().catch(noop);
    if (elapsed >= allowed && buses.some(({ lifecycle }) => lifecycle.isAwaited)) {
      this.releasedAt ??= elapsed;
      shutdown.giveUp(`at its deadline of ${this.deadline.total} ms`);
    }
    for (const bus of buses) if (this.releaseOverdue(bus, elapsed)) this.releasedAt ??= elapsed;
    // Poll with a timer that keeps the process alive while the bus may still have to end a wait, a
    // stream or an awaited emit. A hook that is blocked on the bus does not keep the event loop
    // alive, so the process would otherwise exit in the middle of the hook.
    const willRelease = buses.some(
      ({ lifecycle, timeout }) =>
        Math.min(timeout, allowed) < Infinity &&
        (elapsed < Math.min(timeout, allowed) + POLL_INTERVAL ||
          lifecycle.isAwaited ||
          lifecycle.pendingWaits().length > 0),
    );
    this.stopTimer = (willRelease ? realTimer : backgroundTimer)(() => this.poll(), POLL_INTERVAL);
  }

  /**
   * Warns when open responses keep the HTTP server from closing, because Nest waits for them
   * silently and forever.
   */
  private explainOpenServer(): void {
    const { buses, server, phase, elapsed } = this;
    if (this.hasWarned || buses[0] === undefined || !server.isHeldOpen) return;
    const { log } = buses[0].lifecycle.workload;
    const limit = Math.min(this.allowed, ...buses.map(({ timeout }) => timeout));
    if (phase === 'server') {
      // Warn only after the bus has ended every wait and call that could be blocking a request.
      this.hasWarned = elapsed >= Math.min(limit, DEFAULT_SHUTDOWN_TIMEOUT) + ABANDONED_CALL_GRACE;
      if (this.hasWarned) log.warn(server.describeOpenResponses(elapsed));
    } else if (
      elapsed >= Math.min(limit, ABANDONED_CALL_GRACE) &&
      buses.some(({ lifecycle }) => lifecycle.hasStreams)
    ) {
      this.hasWarned = true;
      log.warn(server.describeClosingHook(phase));
    }
  }

  /**
   * Unblocks shutdown: ends a bus's timed-out waits and streams, and rejects the emits that await
   * an abandoned handler. Returns whether anything was unblocked.
   */
  private releaseOverdue(bus: ClosingBus, elapsed: number): boolean {
    const { lifecycle, timeout } = bus;
    const limit = Math.min(timeout, this.allowed);
    const waits = this.waitLimits.overdueIn(this, bus);
    const hadStreams = elapsed >= limit && lifecycle.endStreams();
    if (this.phase !== 'server' && !this.hasWarned && (hadStreams || waits.length > 0)) {
      this.hasWarned = true;
      const ended = [
        waits.length > 0 && `rejects the waits for ${describeWaits(waits)}`,
        hadStreams && 'ends its streams',
      ];
      lifecycle.workload.log.error(
        `The ${this.phase} hooks have run for ${Math.round(elapsed)} ms, and one may be blocked in ` +
          `the bus, which therefore ${ended.filter(Boolean).join(' and ')}. To end a loop in time, ` +
          'use iterate() and await it in onApplicationShutdown, or pass a "signal" and abort that.',
      );
    }
    for (const wait of waits) wait.close();
    const hadCallers =
      elapsed >= Math.min(ABANDONED_CALL_GRACE, limit) && lifecycle.releaseCallers();
    return hadStreams || hadCallers || waits.length > 0;
  }
}
