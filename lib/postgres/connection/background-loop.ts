import { afterMicrotasks, WakeSignal } from '../../transport/wake-signal.js';
import type { SessionContext } from './session-context.js';

/** The longest sleep that a step can ask for, in ms. Node's timers cannot exceed 24 days. */
const MAX_SLEEP = 3_600_000;

/**
 * Runs an asynchronous step each time it is woken, never twice at once. Wake-ups that arrive during
 * a step lead to one more step. A step that fails runs again at the next wake-up.
 */
export class BackgroundLoop {
  private readonly signal = new WakeSignal();
  private readonly ended: Promise<void>;
  private isStopped = false;

  /** @param step May resolve with the time in ms after which to run again without a wake-up. */
  constructor(
    private readonly context: Pick<SessionContext, 'health' | 'isOpen'>,
    private readonly step: () => Promise<number | undefined | void>,
  ) {
    // Start in the constructor. If the loop were started on demand during a request, every handler
    // would inherit that request's async context.
    this.ended = this.run();
  }

  wake(): void {
    this.signal.notify();
  }

  /** Resolves when the step in progress, if any, has ended. */
  stop(): Promise<void> {
    this.isStopped = true;
    this.wake();
    return this.ended;
  }

  private async run(): Promise<void> {
    let sleep: number | undefined;
    for (;;) {
      if (sleep === undefined || sleep > 0) await this.signal.wait(sleep);
      await afterMicrotasks();
      if (this.isStopped) return;
      sleep = undefined;
      if (!this.context.isOpen) continue;
      try {
        const requested = await this.step();
        if (typeof requested === 'number') sleep = Math.min(requested, MAX_SLEEP);
        this.context.health.recordSuccess(this);
      } catch (error) {
        this.context.health.recordFailure(this, error);
      }
    }
  }
}
