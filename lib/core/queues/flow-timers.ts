import { onTimeout, type Schedule } from '../support/cancellation.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { realTimer } from '../support/platform.js';

/** Taken at load. Not every fake timer can be refreshed, although it has the method. */
const usualSetTimeout = globalThis.setTimeout;

/** The timers of windows and retries. Fake timers drive them, and shutdown cuts them short. */
export class FlowTimers {
  private readonly timers = new LinkedList<Timer>();
  private hurriers = 0;

  after(delay: number, callback: () => void): Timer {
    return new Timer(this.timers, delay, callback, this.hurriers > 0);
  }

  /** Rings every timer now, and those to come at once, until the returned function is called. */
  skipDelays(): () => void {
    this.hurriers++;
    while (this.timers.first !== undefined) this.timers.first.value.ring();
    return () => void this.hurriers--;
  }
}

export class Timer {
  private readonly link: ListNode<Timer>;
  private stop: () => void;
  private handle: { refresh?(): unknown } | undefined;

  constructor(
    private readonly timers: LinkedList<Timer>,
    private readonly delay: number,
    private readonly callback: () => void,
    isHurried: boolean,
  ) {
    this.link = timers.push(this);
    // Even in a hurry it takes a turn, so that a burst still makes one batch and retries cannot spin.
    this.stop = isHurried ? realTimer(() => this.ring(), 0) : this.start();
  }

  ring(): void {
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
    const schedule: Schedule = (ring, delay) => {
      const handle = setTimeout(ring, delay);
      this.handle = setTimeout === usualSetTimeout ? (handle as Timer['handle']) : {};
      return () => clearTimeout(handle);
    };
    return onTimeout(this.delay, () => this.ring(), schedule);
  }
}
