import { realTimer } from '../support/platform.js';
import { escapeText } from '../support/text.js';

/** The minimum time in ms between two log lines about the same handler's overflows. */
const INTERVAL = 1000;

/**
 * Rate-limits the logging of `BufferOverflowError`. A handler's first overflow is logged in full,
 * and later overflows are logged as one count per interval.
 */
export class OverflowLog {
  private readonly overflowing = new Map<string, { unlogged: number; stopTimer(): void }>();

  constructor(private readonly write: (message: string) => void) {}

  /** Counts an overflow. Returns `false` for a handler's first overflow, which the caller logs in full. */
  suppresses(handler: string): boolean {
    const entry = this.overflowing.get(handler);
    if (entry === undefined) this.beginInterval(handler);
    else entry.unlogged++;
    return entry !== undefined;
  }

  /** Logs all counts now, and stops the timers. */
  flush(): void {
    for (const handler of [...this.overflowing.keys()]) this.endInterval(handler);
  }

  private beginInterval(handler: string): void {
    // The timer keeps the process alive, so that the count is not lost at exit.
    const stopTimer = realTimer(() => {
      if (this.endInterval(handler) > 0) this.beginInterval(handler);
    }, INTERVAL);
    this.overflowing.set(handler, { unlogged: 0, stopTimer });
  }

  /** Logs and returns the number of overflows that were suppressed during the interval. */
  private endInterval(handler: string): number {
    const { unlogged, stopTimer } = this.overflowing.get(handler)!;
    stopTimer();
    this.overflowing.delete(handler);
    if (unlogged > 0) {
      this.write(
        `${escapeText(handler)} failed on ${unlogged} more ${unlogged === 1 ? 'event' : 'events'} with ` +
          'BufferOverflowError. Set "onError" to get each of them.',
      );
    }
    return unlogged;
  }
}
