import { onTimeout, type Schedule } from '../support/cancellation.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { realTimer } from '../support/platform.js';

/** Taken at load. Not every fake timer can be refreshed, although it has the method. */
const originalSetTimeout = globalThis.setTimeout;

/** The timers of windows and retries. Fake timers drive them, and shutdown cuts them short. */
export class FlowTimers {
  private readonly timers = new LinkedList<FlowTimer>();
  private skipRequests = 0;

  after(delay: number, callback: () => void): FlowTimer {
    return new FlowTimer(this.timers, delay, callback, this.skipRequests > 0);
  }

  /** Rings every timer now, and those to come at once, until the returned function is called. */
  skipDelays(): () => void {
    this.skipRequests++;
    while (this.timers.first !== undefined) this.timers.first.value.fire();
    return () => void this.skipRequests--;
  }
}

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
    // Even in a hurry it takes a turn, so that a burst still makes one batch and retries cannot spin.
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

  /** Begins its delay anew, unless it is hurried. Node does that without a new timer, and a browser not. */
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
