import { backgroundTimer, noop } from '../../core/shared.js';

/** Lets one loop sleep until there is something to do. A ring while it is awake is not lost. */
export class Alarm {
  private isRinging = false;
  private wake: (() => void) | undefined;

  readonly ring = (): void => {
    this.isRinging = true;
    this.wake?.();
  };

  /** @param timeout By default there is none. */
  async sleep(timeout?: number): Promise<void> {
    if (!this.isRinging) {
      const stopTimer = timeout === undefined ? noop : backgroundTimer(this.ring, timeout);
      await new Promise<void>((resolve) => (this.wake = resolve));
      stopTimer();
    }
    this.wake = undefined;
    this.isRinging = false;
  }
}

// Taken at load, where fake timers have not replaced it.
const { nextTick } = process;

/** Resolves after the microtasks, so that what ends or is published together is sent together. */
export function afterMicrotasks(): Promise<void> {
  return new Promise((resolve) => nextTick(resolve));
}
