import { performance } from 'node:perf_hooks';
import { TransportError, type TransportResult } from '../../core/index.js';
import { backoff, delayAfter, type GroupCall } from '../../core/internal.js';
import { check, escapeText, quote, resolvesWithin } from '../../core/shared.js';
import type { SessionContext } from '../connection/session-context.js';
import type { FetchResult, FetchRequest } from './ack-and-fetch.js';
import type { Job, ConsumerGroup } from './consumer-group.js';
import { concurrencyOf, handlerTimeoutOf, RETRY_RESULT } from '../connection/options.js';

type Failure = Exclude<TransportResult, { status: 'handled' }>;

interface RunningCall extends GroupCall {
  readonly job: Job;
  readonly since: number;
  isReported: boolean;
}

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
  private readonly running = new Set<RunningCall>();
  private readonly maxConcurrency: number;
  /** The effective limit: `maxConcurrency`, or less if the handlers set their own `concurrency`. */
  private concurrency: number;
  private readonly handlerTimeout: number;

  constructor(
    private readonly context: SessionContext,
    private readonly name: string,
    private readonly fetcher: Fetcher,
  ) {
    this.maxConcurrency = concurrencyOf(context.settings, name);
    this.concurrency = this.maxConcurrency;
    this.handlerTimeout = handlerTimeoutOf(context.settings, name);
  }

  get needsFetch(): boolean {
    const hasRoom = this.running.size < this.concurrency;
    return hasRoom && this.consumerGroups.size > 0 && (this.hasNew || this.hasOverdue);
  }

  get isEmpty(): boolean {
    return this.consumerGroups.size === 0 && this.running.size === 0;
  }

  /** Recomputes the concurrency limit, since the group's handlers may have changed. */
  updateConcurrency(): void {
    const selectors = Array.from(this.consumerGroups, ({ selector }) => selector);
    const capacity = this.context.inbox.capacityOf?.(this.name, selectors) || Infinity;
    this.concurrency = Math.min(this.maxConcurrency, capacity);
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
      room: this.concurrency - this.running.size,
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
    const call: RunningCall = { job, since: performance.now(), isReported: false };
    this.running.add(call);
    const result = await this.attempt(call);
    this.running.delete(call);
    if (result.status === 'handled') this.fetcher.handled(job);
    else this.context.runInBackground(this.handleFailure(call, result));
    this.fetcher.wake();
  }

  /**
   * Warns about long-running calls. Without `handlerTimeout`, a call that hangs would silently hold
   * its concurrency slot forever.
   */
  warnOfSlowCalls(): void {
    const { takeoverAfter } = this.context.settings;
    if (this.handlerTimeout !== Infinity) return;
    for (const call of this.running) {
      if (performance.now() - call.since < takeoverAfter) return;
      if (call.isReported || call.hasOwnTimeout) continue;
      call.isReported = true;
      this.context.warn(
        `${this.describe(call)} has been running for over ${takeoverAfter} ms. It holds one of the ` +
          `group's ${this.concurrency} slots until it ends. Set "handlerTimeout" to end such calls.`,
      );
    }
  }

  private attempt(call: RunningCall): Promise<TransportResult> | TransportResult {
    const { inbox } = this.context;
    const { entry, attempt, handler } = call.job;
    try {
      if (attempt > 1 && attempt > this.attemptsFor(call.job)) {
        throw new TransportError(
          `The stream entry ${escapeText(entry.id)} is set aside: the group ${quote(this.name)} was given it ` +
            `${attempt - 1} times, and the last instance to have it died or lost its connection.`,
        );
      }
      const result = inbox.deliver(this.name, entry.decode(attempt), handler, call);
      return this.handlerTimeout === Infinity || call.hasOwnTimeout
        ? result
        : this.withTimeout(result, call);
    } catch (error) {
      inbox.report(error, entry.label);
      return { status: 'invalid', error };
    }
  }

  private attemptsFor({ entry, handler }: Job): number {
    const { inbox, settings } = this.context;
    const own =
      entry.name && inbox.attemptsOf?.(this.name, entry.name, handler, settings.maxAttempts);
    return own || settings.maxAttempts;
  }

  private async withTimeout(
    result: Promise<TransportResult>,
    call: RunningCall,
  ): Promise<TransportResult> {
    if (await resolvesWithin(this.handlerTimeout, result)) return result;
    const error = new TransportError(
      `${this.describe(call)} outlasted the "handlerTimeout" of ${this.handlerTimeout} ms. The ` +
        'attempt counts as failed, although the call cannot be stopped.',
    );
    call.abandon?.();
    this.context.inbox.report(error, call.job.entry.label);
    return { status: 'failed', error, handler: call.handler ?? '' };
  }

  private describe({ handler = 'A handler', job: { entry } }: RunningCall): string {
    return `${escapeText(handler)} of the group ${quote(this.name)}, on ${quote(entry.label.name)} with the id ${quote(entry.id)},`;
  }

  private async handleFailure(call: RunningCall, result: Failure): Promise<void> {
    const { takeoverAfter } = this.context.settings;
    const { job } = call;
    const { consumerGroup, attempt } = job;
    if (result.status === 'absent') {
      if (!this.consumerGroups.has(consumerGroup))
        return consumerGroup.releaseForRetry(job, 0, attempt - 1, job.handler);
      // No listener matches the entry, although this instance still reads the consumer group.
      // Dead-letter the entry, because a retry would fetch it again in an endless loop.
      const error = new TransportError(
        `The stream entry ${job.entry.streamId} is set aside: the group ${quote(this.name)} has no ` +
          'listener for its name. Keep names and selectors to well-formed Unicode.',
      );
      this.context.inbox.report(error, job.entry.label);
      return consumerGroup.deadLetter(job, { error, attempts: attempt });
    }
    const { error } = result;
    const handler = result.status === 'failed' ? result.handler : job.handler;
    const delay = result.status === 'failed' && this.delayAfter(call, error);
    if (delay === false) {
      if (result.status === 'failed') this.context.inbox.countFailure?.(result.handler);
      return consumerGroup.deadLetter(job, {
        error,
        attempts: Math.min(attempt, this.attemptsFor(job)),
        handler,
      });
    }
    await consumerGroup.releaseForRetry(job, delay, attempt, handler);
    if (delay <= takeoverAfter) this.fetcher.retryIn(delay);
  }

  /**
   * Returns the delay before the next attempt, or `false` for no retry. The handler's own `retry`
   * option takes precedence over the transport's options.
   */
  private delayAfter(
    { job: { attempt, entry }, retry: own }: RunningCall,
    error: unknown,
  ): number | false {
    const { retry, retryDelay, maxAttempts, takeoverAfter } = this.context.settings;
    if (own === undefined && attempt >= maxAttempts) return false;
    try {
      const delay = own
        ? delayAfter(own, attempt, error)
        : retry({ error, group: this.name, attempt });
      check(delay, RETRY_RESULT, 'result of the option "retry"');
      if (delay !== undefined) return delay === false ? false : Math.ceil(delay);
    } catch (failure) {
      this.context.inbox.report(failure, entry.label);
    }
    return own === undefined && Math.min(backoff(retryDelay, attempt), takeoverAfter);
  }
}
