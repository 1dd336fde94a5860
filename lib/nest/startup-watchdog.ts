import type { Logger } from '@nestjs/common';
import { StartupDeadlockError } from '../core/index.js';
import { type Host, NOT_INITIALISED, type State, type Wait } from '../core/internal.js';
import { type CallSite, noop, onTimeout, type Schedule } from '../core/shared.js';
import { isStartupStack } from './nest-internals.js';

const FIX =
  'Nest runs the hooks of one module after another, so a hook cannot await an event that a ' +
  "later module's hook emits. Import the emitting module into the waiting one, move the wait " +
  'to onApplicationBootstrap, or use @OnEvent instead of waiting.';

/** A warning must not be what keeps a deadlocked process from reaching `beforeExit`. */
const unreferenced: Schedule = (callback, delay) => {
  const timer = setTimeout(callback, delay).unref();
  return () => clearTimeout(timer);
};

/** Watches the waits that are pending while an app starts, so that a deadlock is not silent. */
export class StartupWatchdog {
  private readonly pending = new Map<Wait, { site: CallSite; stopWarning(): void }>();
  private hasSpoken = false;

  constructor(
    private readonly log: Logger,
    private readonly state: () => State,
  ) {}

  monitor(warnAfter: number): Host['monitor'] {
    return (wait, site) => {
      const warn = (): void =>
        this.log.warn(
          `Startup is unfinished, and the wait for ${wait.missing()} at ${site.caller} has been ` +
            `pending for ${warnAfter} ms. If startup is slow but sound, raise ` +
            `"startupWarningAfter". ${FIX}` +
            (this.state() === 'building' ? ` ${NOT_INITIALISED}` : ''),
        );
      const stopWarning = warnAfter === Infinity ? noop : onTimeout(warnAfter, warn, unreferenced);
      if (this.pending.size === 0) process.on('beforeExit', this.beforeExit);
      this.pending.set(wait, { site, stopWarning });
      return () => this.forget(wait);
    };
  }

  stop(): void {
    for (const wait of this.pending.keys()) this.forget(wait);
  }

  private forget(wait: Wait): void {
    this.pending.get(wait)?.stopWarning();
    this.pending.delete(wait);
    if (this.pending.size === 0) process.off('beforeExit', this.beforeExit);
  }

  private readonly beforeExit = (): void => void this.breakDeadlock();

  /** Nothing is left to run, so no event can come any more. */
  private async breakDeadlock(): Promise<void> {
    const waits = [...this.pending].map(([wait, { site }]) => ({ wait, site }));
    const stacks = await Promise.all(waits.map(({ wait }) => awaitersOf(wait)));
    const blocking = waits.filter((_, index) => isStartupStack(stacks[index]!));
    const errorOf = ({ wait, site }: (typeof waits)[number], opening: string): Error =>
      site.stamp(
        new StartupDeadlockError(
          `${opening} ${wait.missing()} at ${site.caller}, and nothing is left to emit it. ${FIX}`,
        ),
      );

    if (blocking.length > 0) {
      this.hasSpoken = true;
      for (const entry of blocking) entry.wait.fail(errorOf(entry, 'Startup is waiting for'));
      // If the hook catches this and blocks again, `beforeExit` has to fire once more.
      setImmediate(noop);
    } else if (this.state() === 'starting' && !this.hasSpoken) {
      // Before the hooks run, nobody may be going to start the app at all.
      // V8 loses the trail at a promise with several subscribers. The waits may be innocent, so
      // they are left alone, but the exit is not silent. The app's logs may still be buffered.
      this.hasSpoken = true;
      for (const entry of waits) {
        console.error(errorOf(entry, 'Startup never finished. It may be waiting for').stack);
      }
      process.exitCode ||= 1;
    }
  }
}

/**
 * The async stack trace of whoever awaits a wait. V8 builds such a trace by following what is
 * chained to the running function, so this chains the wait to one that never returns.
 */
function awaitersOf(wait: Wait): Promise<string> {
  return new Promise((resolve) => {
    const probe = async (): Promise<void> => {
      await undefined;
      const limit = Error.stackTraceLimit;
      Error.stackTraceLimit = Infinity;
      const trace = new Error();
      Error.stackTraceLimit = limit;
      resolve(String(trace.stack));
      await new Promise(noop);
    };
    void probe().then(wait.resolve);
  });
}
