import type { ModulesContainer } from '@nestjs/core';
import { StartupDeadlockError } from '../../core/index.js';
import { type AppHost, type BusState, type MonitoredWait } from '../../core/internal.js';
import { type CallSite, backgroundTimer, noop, onTimeout, realTimer } from '../../core/shared.js';
import type { AppLog } from '../common/app-log.js';
import { isAwaitedByStartup } from '../common/async-stack.js';
import { startupAdvice } from './startup-advice.js';
import { StartupProgress, type StartupTask } from './startup-progress.js';

const MAX_PROBE_INTERVAL = 1000;

/** The number of startups that have ended in this process, across all apps. */
let startupsEnded = 0;

interface PendingWait {
  readonly site: CallSite;
  /**
   * Whether startup is blocked on this wait (a call such as `waitFor`). A wait that has a timeout
   * always counts as blocking.
   */
  blocksStartup: boolean;
  stopWarning(): void;
}

/** The parts of the app that the watchdog reads and controls. */
interface WatchedApp {
  readonly log: AppLog;
  readonly state: BusState;
  readonly hasTransport: boolean;
  setBlocked(blocked: boolean): void;
}

/**
 * Detects and reports deadlocks during an app's startup. Transports normally stay paused until
 * startup ends. The watchdog resumes them early if startup may need one of their events: when
 * startup awaits a call such as `waitFor`, or the event loop empties during a hook or factory.
 */
export class StartupWatchdog {
  private readonly pending = new Map<MonitoredWait, PendingWait>();
  private readonly progress: StartupProgress;
  /** How many of the pending waits block startup. */
  private blocking = 0;
  /** The hooks and factories that were still unfinished when the event loop became empty. */
  private stalled: StartupTask[] = [];
  private warnOfStallAfter = Infinity;
  private stopStallWarning: () => void = noop;
  private stopProbing: () => void = noop;
  private isBlocked = false;
  private listensForExit = false;
  private hasReported = false;
  private runningHooks: 'onModuleInit' | 'onApplicationBootstrap' = 'onModuleInit';
  private readonly startupsEndedAtCreation = startupsEnded;

  constructor(
    private readonly app: WatchedApp,
    private readonly modules: ModulesContainer,
  ) {
    this.progress = new StartupProgress(modules, () => this.update());
  }

  /** Starts tracking providers. Called when a bus with a transport is created. */
  watchProviders(warnAfter: number): void {
    this.warnOfStallAfter = Math.min(this.warnOfStallAfter, warnAfter);
    this.progress.observeProviders();
  }

  /** Starts tracking init hooks. Called just before the app's hooks run. */
  watchHooks(): void {
    this.runningHooks = 'onModuleInit';
    if (this.app.hasTransport && this.app.state === 'starting') this.progress.observeHooks();
  }

  /** Called when every `onModuleInit` hook has returned. */
  beginBootstrapHooks(): void {
    this.runningHooks = 'onApplicationBootstrap';
  }

  adviceFor(site: CallSite): string {
    const phase = this.app.state === 'building' ? 'providers' : this.runningHooks;
    return startupAdvice(this.modules, phase, site);
  }

  monitor(warnAfter: number): AppHost['monitor'] {
    return (wait, site) => {
      const warn = (): void =>
        this.app.log.warnDuringStartup(
          `Startup is unfinished, and the wait for ${wait.missing()} at ${site.caller} has been ` +
            `pending for ${warnAfter} ms. If startup is slow but sound, raise ` +
            `"startupWarningAfter". ${this.adviceFor(site)}`,
        );
      // Use an unref'd timer, so that a deadlocked process still reaches `beforeExit`.
      const stopWarning = onTimeout(warnAfter, warn, backgroundTimer);
      this.pending.set(wait, { site, stopWarning, blocksStartup: false });
      this.update();
      if (this.app.hasTransport) this.scheduleProbe(1);
      return () => this.forget(wait);
    };
  }

  stop(): void {
    startupsEnded++;
    this.progress.stop();
    for (const wait of this.pending.keys()) this.forget(wait);
  }

  private forget(wait: MonitoredWait): void {
    const entry = this.pending.get(wait);
    if (entry === undefined) return;
    entry.stopWarning();
    this.pending.delete(wait);
    if (entry.blocksStartup) this.blocking--;
    if (this.pending.size === 0) this.stopProbing();
    this.update();
  }

  /**
   * Pauses or resumes the transports, and adds or removes the `beforeExit` listener, to match the
   * pending waits and tasks.
   */
  private update(): void {
    const { progress } = this;
    this.stalled = this.stalled.filter((task) => progress.isRunning(task));
    if (this.stalled.length === 0) this.stopStallWarning();

    const isBlocked = !progress.hasFailed && (this.blocking > 0 || this.stalled.length > 0);
    if (isBlocked !== this.isBlocked) {
      this.isBlocked = isBlocked;
      this.app.setBlocked(isBlocked);
    }

    const listens = this.pending.size > 0 || progress.hasRunningTasks;
    if (listens === this.listensForExit) return;
    this.listensForExit = listens;
    if (listens) process.on('beforeExit', this.beforeExit);
    else process.off('beforeExit', this.beforeExit);
  }

  /**
   * Checks repeatedly, with exponential backoff, which pending waits are awaited by an init hook or
   * a factory. One check is not enough, because a later hook may await a wait created earlier.
   */
  private scheduleProbe(delay: number): void {
    this.stopProbing();
    this.stopProbing = backgroundTimer(() => {
      this.scheduleProbe(Math.min(2 * delay, MAX_PROBE_INTERVAL));
      void this.awaitedByStartup().then((waits) => this.noteBlocking(waits));
    }, delay);
  }

  private async awaitedByStartup(): Promise<Set<MonitoredWait>> {
    this.progress.refresh();
    const waits = [...this.pending.keys()];
    const isAwaited = await Promise.all(waits.map(isAwaitedByStartup));
    return new Set(this.progress.hasFailed ? [] : waits.filter((_, index) => isAwaited[index]));
  }

  private noteBlocking(awaited: ReadonlySet<MonitoredWait>): void {
    this.blocking = 0;
    for (const [wait, entry] of this.pending) {
      entry.blocksStartup = wait.hasTimeout || awaited.has(wait);
      if (entry.blocksStartup) this.blocking++;
    }
    this.update();
  }

  private noteStall(): void {
    this.stalled = this.progress.runningTasks().filter((task) => task.blocksStartup());
    const warn = (): void =>
      this.app.log.warnDuringStartup(
        `Startup is blocked in ${labelsOf(this.stalled)}, and only an event from the transport ` +
          'can let it go on. So the process stays alive, and groups take their events already. ' +
          `If that is intended, raise "startupWarningAfter". If a later hook of this app is to emit that ` +
          'event, use @OnEvent instead of waiting.',
      );
    this.stopStallWarning = onTimeout(this.warnOfStallAfter, warn, backgroundTimer);
    this.update();
  }

  private readonly beforeExit = (): void => void this.onEventLoopEmpty();

  private async onEventLoopEmpty(): Promise<void> {
    const awaited = await this.awaitedByStartup();
    if (this.app.hasTransport && !this.isBlocked) {
      this.noteBlocking(awaited);
      if (!this.isBlocked) this.noteStall();
      // The transports have just been resumed and may still deliver the event, so report nothing
      // yet. The timer makes `beforeExit` fire again if no transport keeps the process alive.
      if (this.isBlocked) return void realTimer(noop, 0);
    }
    if (this.pending.size > 0) this.breakDeadlock(awaited);
    else this.reportUnfinished();
  }

  /**
   * Reports that the process is exiting with a hook or factory unfinished. Either the transport
   * does not keep the process alive, or the boot failed in a hook that is not tracked.
   */
  private reportUnfinished(): void {
    const tasks = this.app.state === 'building' ? this.stalled : this.progress.runningTasks();
    if (this.hasReported || tasks.length === 0) return;
    this.hasReported = true;
    // Write to the console, because the app's logs may still be buffered.
    console.error(
      `The process is exiting while ${labelsOf(tasks)} is unfinished. ` +
        'If it waits for a published event, use waitFor with a "timeout".',
    );
  }

  /**
   * Rejects each wait that blocks startup with a `StartupDeadlockError`. Called when the event loop
   * is empty, so the awaited events can never arrive.
   */
  private breakDeadlock(awaited: ReadonlySet<MonitoredWait>): void {
    const waits = [...this.pending].map(([wait, { site }]) => ({ wait, site }));
    const blocking = waits.filter(({ wait }) => awaited.has(wait));
    const errorOf = ({ wait, site }: (typeof waits)[number], opening: string): Error =>
      site.stamp(
        new StartupDeadlockError(
          `${opening} ${wait.missing()} at ${site.caller}, and nothing is left to emit it. ${this.adviceFor(site)}`,
        ),
      );

    if (blocking.length > 0) {
      this.hasReported = true;
      for (const entry of blocking) entry.wait.fail(errorOf(entry, 'Startup is waiting for'));
      // Keep the event loop alive for one more turn, so that `beforeExit` fires again if the
      // lifecycle hook catches the error and deadlocks a second time.
      realTimer(noop, 0);
    } else if (this.app.state === 'starting' && !this.hasReported) {
      // Report nothing if another app has finished starting since this app was created. The process
      // has probably abandoned this app on purpose.
      if (startupsEnded > this.startupsEndedAtCreation) return;
      // Startup began but never finished, and no wait is known to be the cause. Print every pending
      // wait as a possible cause, without rejecting it: the check can miss a blocking wait, because
      // V8 cuts async stacks at a promise with several subscribers. Write to the console, because
      // the app's logs may still be buffered.
      this.hasReported = true;
      const hint =
        this.app.hasTransport && !this.progress.hasFailed
          ? '\nIf the event is to come through the transport, give the wait a "timeout".'
          : '';
      for (const entry of waits) {
        console.error(errorOf(entry, 'Startup never finished. It may be waiting for').stack + hint);
      }
      process.exitCode ||= 1;
    }
  }
}

function labelsOf(tasks: readonly StartupTask[]): string {
  return tasks.map(({ label }) => label).join(' and ');
}
