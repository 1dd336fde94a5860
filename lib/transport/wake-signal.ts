import { backgroundTimer, noop } from '../core/shared.js';

/**
 * Lets one loop sleep until notified. A notification that arrives while the loop is awake ends the
 * next wait at once.
 */
export class WakeSignal {
  private isNotified = false;
  private wake: (() => void) | undefined;

  readonly notify = (): void => {
    this.isNotified = true;
    this.wake?.();
  };

  /** @param timeout The maximum wait in ms. Default: no limit. */
  async wait(timeout?: number): Promise<void> {
    if (!this.isNotified) {
      const stopTimer = timeout === undefined ? noop : backgroundTimer(this.notify, timeout);
      await new Promise<void>((resolve) => (this.wake = resolve));
      stopTimer();
    }
    this.wake = undefined;
    this.isNotified = false;
  }
}

// Captured at module load, before a test's fake timers can replace `process.nextTick`.
const { nextTick } = process;

/**
 * Resolves after the pending microtasks, so that acknowledgements or publishes from the same tick
 * are sent as one batch.
 */
export function afterMicrotasks(): Promise<void> {
  return new Promise((resolve) => nextTick(resolve));
}
