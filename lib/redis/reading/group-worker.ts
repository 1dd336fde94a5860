import { type AttemptOutcome, GroupRunner } from '../../transport/group-runner.js';
import type { SessionContext } from '../connection/session-context.js';
import type { FetchResult, FetchRequest } from './ack-and-fetch.js';
import type { Job, ConsumerGroup } from './consumer-group.js';

/** The callbacks through which a `GroupWorker` reports to the reader that fetches its events. */
export interface Fetcher {
  handled(job: Job): void;
  /** Called when a concurrency slot becomes free. */
  wake(): void;
  retryIn(delay: number): void;
}

/** Runs one group's events in this instance, and retries or dead-letters the events that fail. */
export class GroupWorker {
  /** The consumer groups that have a listener in this instance. */
  readonly consumerGroups = new Set<ConsumerGroup>();
  /**
   * Flags for the next fetch. `hasNew`: look for new entries. `hasOverdue`: look for due retries,
   * and for entries left unacknowledged by an instance that stopped sending heartbeats.
   */
  hasNew = true;
  hasOverdue = true;
  /**
   * How many stream entries in a row have matched this group while it had a backlog. After a long
   * streak, `ackAndFetch` switches from its Lua script to the cheaper XREADGROUP.
   */
  private matchStreak = 0;
  private readonly runner: GroupRunner;

  constructor(
    private readonly context: SessionContext,
    name: string,
    private readonly fetcher: Fetcher,
  ) {
    this.runner = new GroupRunner(context, name);
  }

  get needsFetch(): boolean {
    const hasRoom = this.runner.room > 0;
    return hasRoom && this.consumerGroups.size > 0 && (this.hasNew || this.hasOverdue);
  }

  get isEmpty(): boolean {
    return this.consumerGroups.size === 0 && this.runner.isIdle;
  }

  /** Recomputes the concurrency limit, since the group's handlers may have changed. */
  updateConcurrency(): void {
    this.runner.updateConcurrency(Array.from(this.consumerGroups, ({ selector }) => selector));
  }

  /**
   * Builds a request for only as many events as can start now, so that any backlog stays in Redis.
   */
  nextRequest(): FetchRequest {
    const { hasOverdue: overdue, matchStreak } = this;
    this.hasNew = false;
    this.hasOverdue = false;
    return {
      consumerGroups: [...this.consumerGroups],
      room: this.runner.room,
      overdue,
      matchStreak,
    };
  }

  recordResult({ hasNew, hasOverdue, allEntriesMatched, jobs }: FetchResult): void {
    this.hasNew ||= hasNew;
    this.hasOverdue ||= hasOverdue;
    this.matchStreak = allEntriesMatched && hasNew ? this.matchStreak + jobs.length : 0;
  }

  async run(job: Job): Promise<void> {
    const outcome = await this.runner.run(job, () => this.consumerGroups.has(job.consumerGroup));
    if (outcome.action === 'acknowledge') this.fetcher.handled(job);
    else this.context.runInBackground(this.storeFailure(job, outcome));
    this.fetcher.wake();
  }

  warnOfSlowCalls(): void {
    this.runner.warnOfSlowCalls();
  }

  private async storeFailure(
    job: Job,
    outcome: Exclude<AttemptOutcome, { action: 'acknowledge' }>,
  ): Promise<void> {
    if (outcome.action === 'dead-letter') return job.consumerGroup.deadLetter(job, outcome);
    const { delay, attempts, handler } = outcome;
    await job.consumerGroup.releaseForRetry(job, delay, attempts, handler);
    if (delay <= this.context.settings.takeoverAfter) this.fetcher.retryIn(delay);
  }
}
