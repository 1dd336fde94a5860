import type { Server } from 'node:http';
import {
  type ClosingBus,
  DEFAULT_SHUTDOWN_TIMEOUT,
  describeWork,
  Shutdown,
} from '../../core/internal.js';
import { noop, hasFrameOf, resolvesWithin } from '../../core/shared.js';
import { ShutdownBudget } from './shutdown-budget.js';
import { HttpServerMonitor } from './http-server-monitor.js';
import { type ShutdownPhase, ShutdownPhaseWatchdog } from './shutdown-phase-watchdog.js';
import { ShutdownWaitTimeouts } from './shutdown-wait-timeouts.js';

/**
 * How long a new startup waits for the listeners of an unfinished shutdown, in ms. The limit
 * prevents a deadlock when a listener is waiting for that startup.
 */
const RESTART_DRAIN_TIMEOUT = 1000;

/**
 * One shutdown of an app. Drains the buses between Nest's shutdown phases, all within one deadline.
 * On Nest 10 and 11, overlapping `close()` calls each run all hooks, so the calls are counted and
 * the buses close after the last call.
 */
export class AppShutdown {
  private readonly shutdown: Shutdown;
  private readonly timeout: number;
  private readonly deadline: ShutdownBudget;
  private readonly waitLimits: ShutdownWaitTimeouts;
  private readonly server: HttpServerMonitor;
  private readonly watchdogs = new Map<ShutdownPhase, ShutdownPhaseWatchdog>();
  private isClosed = false;
  private unfinishedCloses = 0;
  private resolveAllFinished: () => void = noop;
  private readonly allFinished = new Promise<void>(
    (resolve) => (this.resolveAllFinished = resolve),
  );

  constructor(
    private readonly buses: readonly ClosingBus[],
    deadline: number,
    getServer: () => Partial<Server> | undefined,
  ) {
    this.server = new HttpServerMonitor(getServer);
    this.shutdown = new Shutdown(buses);
    this.timeout = Math.max(0, ...buses.map(({ timeout }) => timeout));
    this.deadline = new ShutdownBudget(deadline, this.timeout);
    this.waitLimits = new ShutdownWaitTimeouts(buses, this.deadline);
  }

  async beforeDestroyHooks(): Promise<void> {
    this.unfinishedCloses++;
    await this.drainEarly();
    this.beginPhase('onModuleDestroy');
  }

  async afterDestroyHooks(): Promise<void> {
    this.endPhase('onModuleDestroy');
    await this.drainEarly();
    this.beginPhase('beforeApplicationShutdown');
  }

  async beforeServerCloses(): Promise<void> {
    this.endPhase('beforeApplicationShutdown');
    await this.drainEarly();
    // End event streams now, so that no server-sent events response keeps the HTTP server open.
    for (const { lifecycle } of this.buses) lifecycle.endStreams();
    this.beginPhase('server');
  }

  async afterServerClosed(): Promise<void> {
    this.endPhase('server');
    await this.drainLate();
    this.beginPhase('onApplicationShutdown');
  }

  async afterShutdownHooks(): Promise<void> {
    this.endPhase('onApplicationShutdown');
    await this.drainLate();
    if (--this.unfinishedCloses === 0) this.resolveAllFinished();
    // Wait for concurrent `close()` calls to finish their hooks. The wait is limited, because a
    // `close()` call whose hook threw never reaches this method.
    const waitLimit = Math.min(
      this.timeout,
      DEFAULT_SHUTDOWN_TIMEOUT,
      this.deadline.timeLeft('late'),
    );
    await resolvesWithin(waitLimit, this.allFinished);
    if (await this.deadline.waitWithinBudget('transport', this.close())) return;
    this.buses[0]?.lifecycle.workload.log.error(
      `Shutdown goes on at its deadline of ${this.deadline.total} ms although the transport has not ` +
        'closed. Events that were published last may not be stored, and others may be delivered again.',
    );
  }

  /**
   * Finishes this shutdown so that the app can start again. Called when `init()` runs after
   * `close()`, possibly while shutdown hooks are still running or after one of them has thrown.
   */
  async finish(): Promise<void> {
    const { shutdown, deadline } = this;
    // End pending waits such as `waitFor` before draining. A handler may be waiting for an event
    // that only the new startup emits, while that startup is waiting for the drain.
    for (const { lifecycle } of this.buses) lifecycle.endWaits();
    const drained = shutdown.drain().then(() => shutdown.drain());
    if (
      !(await resolvesWithin(Math.min(RESTART_DRAIN_TIMEOUT, deadline.timeLeft('late')), drained))
    )
      shutdown.giveUp('for a new startup');
    await this.close();
  }

  private close(): Promise<unknown> {
    this.isClosed = true;
    this.resolveAllFinished();
    for (const phase of this.watchdogs.keys()) this.endPhase(phase);
    return this.shutdown.close();
  }

  /**
   * Waits for running handlers, before the HTTP server closes. Handlers that outlast the time limit
   * keep running, and the next drain waits for them again.
   */
  private drainEarly(): Promise<unknown> {
    return this.deadline.waitWithinBudget('early', this.shutdown.drain());
  }

  /**
   * Waits, after the HTTP server has closed, for running listeners and for pending waits (such as
   * `waitFor`) that have a `timeout` or a `trigger`. Then waits for any listeners they started.
   */
  private async drainLate(): Promise<void> {
    const { shutdown, deadline } = this;
    const first = Promise.all([shutdown.drain(), this.waitLimits.waitForAnswers()]);
    if (
      (await deadline.waitWithinBudget('late', first)) &&
      (await deadline.waitWithinBudget('late', shutdown.drain()))
    )
      return;
    shutdown.giveUp(`at its deadline of ${deadline.total} ms`);
  }

  private beginPhase(phase: ShutdownPhase): void {
    this.endPhase(phase);
    // Start no watchdog once this shutdown has closed the buses. The app may have been restarted,
    // and the watchdog would then reject the restarted app's pending waits.
    if (this.isClosed) return;
    this.watchdogs.set(
      phase,
      new ShutdownPhaseWatchdog(
        phase,
        this.buses,
        this.shutdown,
        this.deadline,
        this.server,
        this.waitLimits,
      ),
    );
  }

  private endPhase(phase: ShutdownPhase): void {
    this.watchdogs.get(phase)?.stop();
    this.watchdogs.delete(phase);
  }
}

/**
 * Stops shutdown from waiting for a handler that itself awaits `close()`, which would deadlock. The
 * handler is found by name in `stack`, so this applies only if exactly one running call matches.
 */
export function exemptFromDrain(buses: readonly ClosingBus[], stack: string): void {
  for (const { lifecycle } of buses) {
    const { workTrackers, log } = lifecycle.workload;
    for (const workTracker of workTrackers) {
      const [work, another] = workTracker
        .list()
        .filter(({ value }) => hasFrameOf(stack, [value.handler]));
      if (work === undefined || another !== undefined) continue;
      log.warn(
        `${describeWork([work.value])} awaits close(), which waits for running listeners. ` +
          'Shutdown goes on without it, so the rest of it runs in a closed app. To fix that, ' +
          'write "void app.close()" and return.',
      );
      workTracker.end(work);
    }
  }
}
