import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

/** A timer that is this late shows that the process was frozen or blocked. */
const LATE = 250;

/** Goes off when Redis has been silent for too long. ioredis's own timer would keep a process alive. */
export class Silence {
  private readonly timer: NodeJS.Timeout;
  private since = performance.now();
  private wasExcused = false;
  private isStopped = false;

  constructor(
    private readonly patience: number,
    private readonly onTooLong: () => void,
  ) {
    this.timer = setTimeout(() => this.expire(), patience).unref();
  }

  readonly restart = (): void => {
    if (this.isStopped) return;
    this.since = performance.now();
    this.wasExcused = false;
    this.timer.refresh();
  };

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  /** After a freeze, timers run before the answer that has long been waiting is read. */
  private expire(): void {
    const isLate = performance.now() - this.since > this.patience + LATE;
    if (!isLate || this.wasExcused) return this.onTooLong();
    this.restart();
    this.wasExcused = true;
  }
}
