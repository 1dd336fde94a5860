import type { Server } from 'node:http';
import { type Closing, DEFAULT_SHUTDOWN_TIMEOUT, Shutdown } from '../core/internal.js';
import { noop, within } from '../core/shared.js';
import { asyncStack } from './async-stack.js';

/**
 * One shutdown of an app. On Nest 10 and 11, each of several overlapping `close()` calls runs all
 * hooks, so the calls are counted, and the buses close after the last.
 */
export class AppShutdown {
  private readonly shutdown: Shutdown;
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
  }

  async beforeDestroyHooks(): Promise<void> {
    this.unfinished++;
    const stack = await asyncStack();
    await this.shutdown.drain((handler) => stack.includes(` ${handler} (`));
  }

  afterDestroyHooks(): Promise<void> {
    return this.shutdown.drain();
  }

  async beforeServerCloses(): Promise<void> {
    await this.shutdown.drain();
    this.shutdown.endStreams();
    if (this.closingServer++ > 0) return;
    // Node drops only the connections that are idle as the server begins to close. One whose
    // response ends later would hold the server for as long as it may be kept alive.
    this.stopWatchingServer = this.shutdown.whileServerCloses(() =>
      this.server()?.closeIdleConnections?.(),
    );
  }

  afterServerClosed(): Promise<void> {
    if (--this.closingServer === 0) this.stopWatchingServer();
    return this.shutdown.settle();
  }

  async afterShutdownHooks(): Promise<void> {
    await this.shutdown.settle();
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
}
