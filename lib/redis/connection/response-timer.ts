import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

/**
 * A timer that fires this many ms late shows that the process was frozen or the event loop blocked.
 */
const FREEZE_THRESHOLD = 250;

/**
 * Fires when Redis has sent nothing for too long. Replaces ioredis's own timeout, whose timer would
 * keep the process alive.
 */
export class ResponseTimer {
  private readonly timer: NodeJS.Timeout;
  private since = performance.now();
  private wasExtended = false;
  private isStopped = false;

  constructor(
    private readonly timeout: number,
    private readonly onTimeout: () => void,
  ) {
    this.timer = setTimeout(() => this.expire(), timeout).unref();
  }

  readonly restart = (): void => {
    if (this.isStopped) return;
    this.since = performance.now();
    this.wasExtended = false;
    this.timer.refresh();
  };

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  /**
   * Reports the timeout, but restarts once if the timer fired late. After a freeze, timers run
   * before Node reads a reply that is already waiting on the socket.
   */
  private expire(): void {
    const isLate = performance.now() - this.since > this.timeout + FREEZE_THRESHOLD;
    if (!isLate || this.wasExtended) return this.onTimeout();
    this.restart();
    this.wasExtended = true;
  }
}
