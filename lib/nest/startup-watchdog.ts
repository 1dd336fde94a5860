import type { Logger } from '@nestjs/common';
import { StartupDeadlockError } from '../core/index.js';
import { type Host, NOT_INITIALISED, type State, type Wait } from '../core/internal.js';
import { type CallSite, inBackground, noop, onTimeout, realTime } from '../core/shared.js';
import { awaitersOf } from './async-stack.js';
import { isStartupStack } from './nest-internals.js';

const FIX =
  'Nest runs the hooks of one module after another, so a hook cannot await an event that a ' +
  "later module's hook emits. Import the emitting module into the waiting one, move the wait " +
  'to onApplicationBootstrap, or use @OnEvent instead of waiting.';

const LONGEST_PAUSE = 1000;

/** How many startups have ended in this process, of any app. */
let startupsEnded = 0;

interface Pending {
  readonly site: CallSite;
  /** Whether startup is known, or for the time of its timeout assumed, to be blocked in it. */
  blocks: boolean;
  stopWarning(): void;
}

/** The app that a watchdog watches. */
interface Startup {
  readonly log: Logger;
  readonly state: State;
  readonly hasTransport: boolean;
  setBlocked(blocked: boolean): void;
}

/**
 * Watches the waits that are pending while an app starts, so that a deadlock is not silent. Nest
 * tells nobody of a failed boot, so transports stand by unless startup is blocked in a wait.
 */
export class StartupWatchdog {
  private readonly pending = new Map<Wait, Pending>();
  private blocking = 0;
  private stopProbing: () => void = noop;
  private hasSpoken = false;
  private readonly endedBefore = startupsEnded;

  constructor(private readonly app: Startup) {}

  monitor(warnAfter: number): Host['monitor'] {
    return (wait, site) => {
      const warn = (): void =>
        this.app.log.warn(
          `Startup is unfinished, and the wait for ${wait.missing()} at ${site.caller} has been ` +
            `pending for ${warnAfter} ms. If startup is slow but sound, raise ` +
            `"startupWarningAfter". ${FIX}` +
            (this.app.state === 'building' ? ` ${NOT_INITIALISED}` : ''),
        );
      // A warning must not be what keeps a deadlocked process from reaching `beforeExit`.
      const stopWarning = onTimeout(warnAfter, warn, inBackground);
      if (this.pending.size === 0) process.on('beforeExit', this.beforeExit);
      this.pending.set(wait, { site, stopWarning, blocks: false });
      if (this.app.hasTransport) this.probeIn(1);
      return () => this.forget(wait);
    };
  }

  stop(): void {
    startupsEnded++;
    for (const wait of this.pending.keys()) this.forget(wait);
  }

  private forget(wait: Wait): void {
    const entry = this.pending.get(wait);
    if (entry === undefined) return;
    entry.stopWarning();
    this.pending.delete(wait);
    if (entry.blocks && --this.blocking === 0) this.app.setBlocked(false);
    if (this.pending.size > 0) return;
    this.stopProbing();
    process.off('beforeExit', this.beforeExit);
  }

  /** A wait may float at first and be awaited by a later hook, so it is looked at again and again. */
  private probeIn(delay: number): void {
    this.stopProbing();
    this.stopProbing = inBackground(() => {
      this.probeIn(Math.min(2 * delay, LONGEST_PAUSE));
      void this.awaitedByStartup().then((waits) => this.noteBlocking(waits));
    }, delay);
  }

  private async awaitedByStartup(): Promise<Set<Wait>> {
    const waits = [...this.pending.keys()];
    const stacks = await Promise.all(waits.map(awaitersOf));
    return new Set(waits.filter((_, index) => isStartupStack(stacks[index]!)));
  }

  /** Returns whether that has ended the transports' standing by. */
  private noteBlocking(awaited: ReadonlySet<Wait>): boolean {
    const before = this.blocking;
    this.blocking = 0;
    for (const [wait, entry] of this.pending) {
      entry.blocks = wait.hasTimeout || awaited.has(wait);
      if (entry.blocks) this.blocking++;
    }
    if (before > 0 !== this.blocking > 0) this.app.setBlocked(this.blocking > 0);
    return before === 0 && this.blocking > 0;
  }

  private readonly beforeExit = (): void => void this.breakDeadlock();

  /** Nothing is left to run, so no event can come any more. */
  private async breakDeadlock(): Promise<void> {
    const awaited = await this.awaitedByStartup();
    // The event may yet come through a transport. If that keeps nothing alive, this runs again.
    if (this.app.hasTransport && this.noteBlocking(awaited)) return void realTime(noop, 0);
    const waits = [...this.pending].map(([wait, { site }]) => ({ wait, site }));
    const blocking = waits.filter(({ wait }) => awaited.has(wait));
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
      realTime(noop, 0);
    } else if (this.app.state === 'starting' && !this.hasSpoken) {
      // A boot that was given up for another, which is now over, is no reason to fail the process.
      if (startupsEnded > this.endedBefore) return;
      // Before the hooks run, nobody may be going to start the app at all.
      // V8 loses the trail at a promise with several subscribers. The waits may be innocent, so
      // they are left alone, but the exit is not silent. The app's logs may still be buffered.
      this.hasSpoken = true;
      const hint = this.app.hasTransport
        ? '\nIf the event is to come through the transport, give the wait a "timeout".'
        : '';
      for (const entry of waits) {
        console.error(errorOf(entry, 'Startup never finished. It may be waiting for').stack + hint);
      }
      process.exitCode ||= 1;
    }
  }
}
