import { resolvesWithin } from '../support/platform.js';

/** Far longer than a healthy transport takes to accept an event. */
const MAX_WAIT = 250;

/**
 * Waits for a commit's events to be accepted, for code that holds a database connection meanwhile.
 * While a transport is down, full waits would use up the connection pool.
 */
export class BoundedCommitWaits {
  /** How many earlier commits have outlasted their wait and are still not accepted. */
  private overdueCommits = 0;

  /**
   * Waits for at most `MAX_WAIT`, and not at all while an earlier commit is overdue.
   *
   * @param accepted Never rejects.
   */
  async waitFor(accepted: Promise<unknown>): Promise<void> {
    if (this.overdueCommits === 0 && (await resolvesWithin(MAX_WAIT, accepted))) return;
    this.overdueCommits++;
    void accepted.then(() => this.overdueCommits--);
  }
}
