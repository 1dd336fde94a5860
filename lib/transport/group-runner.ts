import { performance } from 'node:perf_hooks';
import { TransportError, type TransportEvent, type TransportResult } from '../core/index.js';
import { backoff, type BusInbox, delayAfter, type GroupCall } from '../core/internal.js';
import { check, escapeText, quote, resolvesWithin } from '../core/shared.js';
import type { DeadLetterReason } from './dead-letters.js';
import {
  concurrencyOf,
  handlerTimeoutOf,
  RETRY_RESULT,
  type TransportSettings,
} from './options.js';

/** An event as a transport has read it from its server. */
export interface StoredEvent {
  /** The event's name, or `undefined` if the stored event is malformed. */
  readonly name: string | undefined;
  /** The name and id that identify the event in an error report. */
  readonly label: Pick<TransportEvent, 'name' | 'id'>;
  /** Deserialises the event. Throws if the stored event is unreadable. */
  decode(attempt: number): TransportEvent;
}

/** An event that this instance has claimed for a group. */
export interface ClaimedEvent {
  readonly entry: StoredEvent;
  readonly attempt: number;
  /** The handler that failed at the last attempt. */
  readonly handler: string | undefined;
}

/** What the transport must do with an event after an attempt. */
export type AttemptOutcome =
  | { readonly action: 'acknowledge' }
  /** Makes the event available to any instance after `delay` ms. `attempts` have been made so far. */
  | {
      readonly action: 'retry';
      readonly delay: number;
      readonly attempts: number;
      readonly handler: string | undefined;
    }
  | ({ readonly action: 'dead-letter' } & DeadLetterReason);

export interface RunnerContext {
  readonly inbox: BusInbox;
  readonly settings: TransportSettings;
  /** The transport's term for a stored event in messages, such as "stream entry". */
  readonly storedEventTerm: string;
  warn(message: string): void;
}

interface RunningCall extends GroupCall {
  readonly job: ClaimedEvent;
  readonly since: number;
  isReported: boolean;
}

const ACKNOWLEDGE: AttemptOutcome = { action: 'acknowledge' };

/** In ms. Keeps an event that fails throughout a slow startup from being retried in a tight loop. */
const MIN_STARTUP_RETRY_DELAY = 1000;

/**
 * The longest time, in ms, that fetching pauses while a possible poison message (an event that may
 * have crashed other instances) is being handled.
 */
export const MAX_ISOLATION_TIME = 5000;

/**
 * Returns the attempt from which an event that was taken over from a dead instance runs in
 * isolation. Earlier attempts do not, because one crash rarely means a poison message.
 */
export function firstIsolatedAttempt({ maxAttempts }: TransportSettings): number {
  return Math.min(3, maxAttempts);
}

/**
 * Calls one group's handlers in this instance, within the group's concurrency and timeout. Decides
 * whether an event that fails is retried or becomes a dead letter.
 */
export class GroupRunner {
  private readonly running = new Set<RunningCall>();
  private readonly maxConcurrency: number;
  /** The effective limit: `maxConcurrency`, or less if the handlers set their own `concurrency`. */
  private concurrency: number;
  private readonly handlerTimeout: number;

  constructor(
    private readonly context: RunnerContext,
    private readonly group: string,
  ) {
    this.maxConcurrency = concurrencyOf(context.settings, group);
    this.concurrency = this.maxConcurrency;
    this.handlerTimeout = handlerTimeoutOf(context.settings, group);
  }

  /** The number of free concurrency slots. */
  get room(): number {
    return Math.max(0, this.concurrency - this.running.size);
  }

  get isIdle(): boolean {
    return this.running.size === 0;
  }

  /** Recomputes the concurrency limit, since the group's handlers may have changed. */
  updateConcurrency(selectors: readonly string[]): void {
    const capacity = this.context.inbox.capacityOf?.(this.group, selectors) || Infinity;
    this.concurrency = Math.min(this.maxConcurrency, capacity);
  }

  /**
   * Makes one attempt. Never rejects.
   *
   * @param isSubscribed Whether this instance still has the selector for which it claimed the event.
   */
  async run(job: ClaimedEvent, isSubscribed: () => boolean): Promise<AttemptOutcome> {
    const call: RunningCall = { job, since: performance.now(), isReported: false };
    const isBeforeAppReady = this.context.inbox.isBeforeAppReady;
    this.running.add(call);
    const result = await this.attempt(call);
    this.running.delete(call);
    if (result.status === 'handled') return ACKNOWLEDGE;
    if (result.status === 'absent') return this.outcomeWithoutListener(job, isSubscribed());
    const { error } = result;
    if (result.status === 'invalid') return this.deadLetter(job, error, job.handler);
    const { handler } = result;
    const delay = this.delayAfter(call, error);
    if (delay !== false) return { action: 'retry', delay, attempts: job.attempt, handler };
    if (isBeforeAppReady) return this.repeatAttempt(job, handler);
    this.context.inbox.countFailure?.(handler);
    return this.deadLetter(job, error, handler);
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
        throw this.setAsideError(
          entry,
          `was given it ${attempt - 1} times, and the last instance to have it died or lost its connection.`,
        );
      }
      const result = inbox.deliver(this.group, entry.decode(attempt), handler, call);
      return this.handlerTimeout === Infinity || call.hasOwnTimeout
        ? result
        : this.withTimeout(result, call);
    } catch (error) {
      inbox.report(error, entry.label);
      return { status: 'invalid', error };
    }
  }

  private attemptsFor({ entry, handler }: ClaimedEvent): number {
    const { inbox, settings } = this.context;
    const own =
      entry.name && inbox.attemptsOf?.(this.group, entry.name, handler, settings.maxAttempts);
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
    return `${escapeText(handler)} of the group ${quote(this.group)}, on ${quote(entry.label.name)} with the id ${quote(entry.label.id)},`;
  }

  private outcomeWithoutListener(job: ClaimedEvent, isSubscribed: boolean): AttemptOutcome {
    const { entry, attempt, handler } = job;
    if (!isSubscribed) return { action: 'retry', delay: 0, attempts: attempt - 1, handler };
    // No listener matches the event, although this instance still has the selector. Dead-letter the
    // event, because a retry would fetch it again in an endless loop.
    const error = this.setAsideError(
      entry,
      'has no listener for its name. Keep names and selectors to well-formed Unicode.',
    );
    this.context.inbox.report(error, entry.label);
    return this.deadLetter(job, error, undefined);
  }

  /**
   * Retries an event without counting the attempt that has just failed. Groups can start before the
   * app is ready, and a handler may then fail only because its database is not connected yet. So an
   * attempt during startup is never an event's last.
   */
  private repeatAttempt({ attempt }: ClaimedEvent, handler: string): AttemptOutcome {
    const delay = Math.max(this.defaultDelayAfter(attempt), MIN_STARTUP_RETRY_DELAY);
    return { action: 'retry', delay, attempts: attempt - 1, handler };
  }

  private defaultDelayAfter(attempt: number): number {
    const { retryDelay, takeoverAfter } = this.context.settings;
    return Math.min(backoff(retryDelay, attempt), takeoverAfter);
  }

  private deadLetter(
    job: ClaimedEvent,
    error: unknown,
    handler: string | undefined,
  ): AttemptOutcome {
    const attempts = Math.min(job.attempt, this.attemptsFor(job));
    return { action: 'dead-letter', error, attempts, handler };
  }

  private setAsideError({ label }: StoredEvent, problem: string): TransportError {
    return new TransportError(
      `The ${this.context.storedEventTerm} ${escapeText(label.id)} is set aside: the group ${quote(this.group)} ${problem}`,
    );
  }

  /**
   * Returns the delay before the next attempt, or `false` for no retry. The handler's own `retry`
   * option takes precedence over the transport's options.
   */
  private delayAfter(
    { job: { attempt, entry }, retry: own }: RunningCall,
    error: unknown,
  ): number | false {
    const { retry, maxAttempts } = this.context.settings;
    if (own === undefined && attempt >= maxAttempts) return false;
    try {
      const delay = own
        ? delayAfter(own, attempt, error)
        : retry({ error, group: this.group, attempt });
      check(delay, RETRY_RESULT, 'result of the option "retry"');
      if (delay !== undefined) return delay === false ? false : Math.ceil(delay);
    } catch (failure) {
      this.context.inbox.report(failure, entry.label);
    }
    return own === undefined && this.defaultDelayAfter(attempt);
  }
}
