import type { Server } from 'node:http';
import {
  type Closing,
  DEFAULT_SHUTDOWN_TIMEOUT,
  describeWork,
  Shutdown,
} from '../core/internal.js';
import { noop, passesThrough, within } from '../core/shared.js';
import { asyncStack } from './async-stack.js';
import { LastWaits } from './last-waits.js';

/**
 * One shutdown of an app. On Nest 10 and 11, each of several overlapping `close()` calls runs all
 * hooks, so the calls are counted, and the buses close after the last.
 */
export class AppShutdown {
  private readonly shutdown: Shutdown;
  private readonly waits: LastWaits;
  private unfinished = 0;
  private closingServer = 0;
  private stopWatchingServer: () => void = noop;
  private lastHasFinished: () => void = noop;
  private readonly allFinished = new Promise<void>((resolve) => (this.lastHasFinished = resolve));

  constructor(
    private readonly buses: readonly Closing[],
    private readonly server: () => Partial<Server> | undefined,
  ) {
    this.shutdown = new Shutdown(buses);
    this.waits = new LastWaits(buses);
  }

  async beforeDestroyHooks(): Promise<void> {
    this.unfinished++;
    this.exemptFromDrain(await asyncStack());
    await this.shutdown.drain();
  }

  afterDestroyHooks(): Promise<void> {
    return this.shutdown.drain();
  }

  async beforeServerCloses(): Promise<void> {
    await this.shutdown.drain();
    // So that no feed holds the server.
    for (const { lifecycle } of this.buses) lifecycle.endStreams();
    if (this.closingServer++ > 0) return;
    // Node drops only the connections that are idle as the server begins to close. One whose
    // response ends later would hold the server for as long as it may be kept alive.
    this.stopWatchingServer = this.waits.whileServerCloses(() =>
      this.server()?.closeIdleConnections?.(),
    );
  }

  afterServerClosed(): Promise<void> {
    if (--this.closingServer === 0) this.stopWatchingServer();
    return this.settle();
  }

  async afterShutdownHooks(): Promise<void> {
    await this.settle();
    if (--this.unfinished === 0) this.lastHasFinished();
    // A `close()` that a failing hook cut short never gets here.
    const timeout = Math.max(0, ...this.buses.map((bus) => bus.timeout));
    await within(Math.min(timeout, DEFAULT_SHUTDOWN_TIMEOUT), this.allFinished);
    await this.close();
  }

  close(): Promise<void> {
    this.stopWatchingServer();
    return this.shutdown.close();
  }

  /** Gives up at once on the one call, if there is just one, of a handler that awaits the close. */
  private exemptFromDrain(stack: string): void {
    for (const { lifecycle } of this.buses) {
      const { activities, log } = lifecycle.workload;
      for (const activity of activities) {
        const [work, another] = activity
          .list()
          .filter(({ value }) => passesThrough(stack, [value.handler]));
        if (work === undefined || another !== undefined) continue;
        log.warn(
          `${describeWork([work.value])} awaits close(), which waits for running listeners. ` +
            'Shutdown goes on without it, so the rest of it runs in a closed app. To fix that, ' +
            'write "void app.close()" and return.',
        );
        activity.end(work);
      }
    }
  }

  /** Waits for listeners and for waits that expect an answer, and then for what those started. */
  private async settle(): Promise<void> {
    await Promise.all([this.shutdown.drain(), this.waits.answered()]);
    await this.shutdown.drain();
  }
}
