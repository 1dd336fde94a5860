import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

/**
 * If the timer fires more than this many ms late, assume that the process was suspended or the
 * event loop was blocked.
 */
const FREEZE_THRESHOLD = 250;

/**
 * Fires when the server has sent nothing for too long. Replaces the client library's own timeout,
 * whose timer would keep the process alive.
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
   * Calls `onTimeout`, unless the timer fired late, in which case the timer is restarted once.
   * After the event loop has been blocked, Node runs timers before it reads sockets, so the
   * server's reply may already be waiting.
   */
  private expire(): void {
    const isLate = performance.now() - this.since > this.timeout + FREEZE_THRESHOLD;
    if (!isLate || this.wasExtended) return this.onTimeout();
    this.restart();
    this.wasExtended = true;
  }
}
