import { clearInterval, setInterval } from 'node:timers';

/**
 * A session's periodic timer, which is also the only handle that keeps the process alive. A paused
 * session lets the process exit, unless a publish or a call such as `ready` is in progress.
 */
export class Ticker {
  private readonly timer: NodeJS.Timeout;
  private isPaused = false;
  private foregroundCalls = 0;

  constructor(
    tick: () => void,
    interval: number,
    private readonly isPublishing: () => boolean,
  ) {
    this.timer = setInterval(tick, interval);
  }

  setPaused(paused: boolean): void {
    this.isPaused = paused;
    this.updateKeepAlive();
  }

  /** Call this when the answer of `isPublishing` has changed. */
  updateKeepAlive(): void {
    if (this.isPaused && this.foregroundCalls === 0 && !this.isPublishing()) this.timer.unref();
    else this.timer.ref();
  }

  async keepAliveDuring(work: () => Promise<void>): Promise<void> {
    this.foregroundCalls++;
    this.updateKeepAlive();
    try {
      await work();
    } finally {
      this.foregroundCalls--;
      this.updateKeepAlive();
    }
  }

  stop(): void {
    clearInterval(this.timer);
  }
}
