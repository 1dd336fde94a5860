import { resolvesWithin } from '../support/platform.js';

/**
 * How long in ms a commit waits for the transport to acknowledge its published events. A healthy
 * transport needs far less time.
 */
const MAX_WAIT = 250;

/**
 * Waits a limited time for the transport to acknowledge the events published by a commit. The
 * caller is using a database connection meanwhile, so waiting without limit during a transport
 * outage would exhaust the connection pool.
 */
export class PublishAckWaiter {
  /**
   * The number of commits that have stopped waiting, and whose events the transport has still not
   * acknowledged.
   */
  private overdueCommits = 0;

  /**
   * Waits up to `MAX_WAIT` ms for `accepted`. Returns immediately if an earlier commit stopped
   * waiting and its events are still unacknowledged, because the transport is then probably down.
   *
   * @param accepted Resolves when the commit's events are accepted. Must never reject.
   */
  async waitFor(accepted: Promise<unknown>): Promise<void> {
    if (this.overdueCommits === 0 && (await resolvesWithin(MAX_WAIT, accepted))) return;
    this.overdueCommits++;
    void accepted.then(() => this.overdueCommits--);
  }
}
