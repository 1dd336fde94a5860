import { resolvesWithin } from '../support/platform.js';

/** The longest wait in ms. A healthy transport accepts an event in far less time. */
const MAX_WAIT = 250;

/**
 * Waits a limited time for the transport to accept a commit's events. Used by code that holds a
 * database connection while waiting, where unlimited waits during a transport outage would exhaust
 * the connection pool.
 */
export class PublishAckWaiter {
  /**
   * The number of earlier commits whose wait has ended, but whose events are still not accepted.
   */
  private overdueCommits = 0;

  /**
   * Waits for at most `MAX_WAIT` ms, and not at all while an earlier commit is overdue.
   *
   * @param accepted Resolves when the commit's events are accepted. Must never reject.
   */
  async waitFor(accepted: Promise<unknown>): Promise<void> {
    if (this.overdueCommits === 0 && (await resolvesWithin(MAX_WAIT, accepted))) return;
    this.overdueCommits++;
    void accepted.then(() => this.overdueCommits--);
  }
}
