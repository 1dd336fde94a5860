import { onTimeout, type Schedule } from '../support/cancellation.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { realTimer } from '../support/platform.js';

/**
 * The `setTimeout` at module load, used to detect that a test has installed fake timers since.
 * `refresh()` is avoided on fake timers, because some libraries do not implement it properly.
 */
const originalSetTimeout = globalThis.setTimeout;

/**
 * The timers for `debounce`, `batch` and `retry` delays. These timers obey a test's fake timers,
 * and shutdown fires them early.
 */
export class FlowTimers {
  private readonly timers = new LinkedList<FlowTimer>();
  private skipRequests = 0;

  after(delay: number, callback: () => void): FlowTimer {
    return new FlowTimer(this.timers, delay, callback, this.skipRequests > 0);
  }

  /**
   * Fires all pending timers now. New timers also skip their delay, until the returned function is
   * called.
   */
  skipDelays(): () => void {
    this.skipRequests++;
    while (this.timers.first !== undefined) this.timers.first.value.fire();
    return () => void this.skipRequests--;
  }
}

/** A debounce, batch or retry timer that can be restarted or fired early. */
export class FlowTimer {
  private readonly link: ListNode<FlowTimer>;
  private stop: () => void;
  private handle: { refresh?(): unknown } | undefined;

  constructor(
    private readonly timers: LinkedList<FlowTimer>,
    private readonly delay: number,
    private readonly callback: () => void,
    skipsDelay: boolean,
  ) {
    this.link = timers.push(this);
    // When the delay is skipped, fire in the next event loop turn rather than synchronously, so
    // that a burst of events still forms one batch and retries cannot busy-loop.
    this.stop = skipsDelay ? realTimer(() => this.fire(), 0) : this.start();
  }

  fire(): void {
    this.cancel();
    this.callback();
  }

  cancel(): void {
    this.timers.remove(this.link);
    this.stop();
  }

  /**
   * Restarts the delay, unless the delay is being skipped. Uses `refresh()` on Node, and a new
   * timer in a browser.
   */
  restart(): void {
    if (this.handle === undefined || this.handle.refresh?.()) return;
    this.stop();
    this.stop = this.start();
  }

  private start(): () => void {
    const schedule: Schedule = (fire, delay) => {
      const handle = setTimeout(fire, delay);
      this.handle = setTimeout === originalSetTimeout ? (handle as FlowTimer['handle']) : {};
      return () => clearTimeout(handle);
    };
    return onTimeout(this.delay, () => this.fire(), schedule);
  }
}
