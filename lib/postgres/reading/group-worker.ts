import { performance } from 'node:perf_hooks';
import { errorTextOf } from '../../transport/dead-letters.js';
import { type AttemptOutcome, GroupRunner } from '../../transport/group-runner.js';
import type { SessionContext } from '../connection/session-context.js';
import { EventRow } from '../format/stored-event.js';
import { digestOf, fromStoredText, toStoredText } from '../format/stored-text.js';
import type {
  ClaimedJob,
  FailedJob,
  GroupReply,
  GroupRequest,
  KeyedEvents,
  OutboxEvent,
} from './exchange.js';

/** A longer retry delay is cut to this many ms (100 years), to stay within PostgreSQL's dates. */
const MAX_RETRY_DELAY = 100 * 365 * 86_400_000;

/** Runs one group's jobs in this instance, and keeps their outcomes until the database has them. */
export class GroupWorker {
  /** The group's id in the database. `undefined` until the group has been subscribed. */
  id: number | undefined;
  /** This instance's names and patterns for the group, each with its subscription's id once known. */
  readonly subscriptions = new Map<string, number | undefined>();
  private readonly runner: GroupRunner;
  private readonly running = new Set<number>();
  private readonly outcomes = new Map<number, AttemptOutcome>();
  private keyedEvents: KeyedEvents | undefined;
  private scanFrom: string | undefined;
  /** The time from which the database may have more jobs to claim. */
  private dueAt = 0;
  private mayHaveNewEvents = true;

  /** @param onFinished Called when an attempt has ended. */
  constructor(
    private readonly context: SessionContext,
    readonly name: string,
    private readonly onFinished: () => void,
  ) {
    this.runner = new GroupRunner(context, name);
  }

  get hasOutcomes(): boolean {
    return this.outcomes.size > 0;
  }

  get holdsJobs(): boolean {
    return this.running.size > 0 || this.hasOutcomes;
  }

  /** The time in ms until this worker should claim jobs. `Infinity` if it cannot or need not. */
  get timeUntilClaim(): number {
    const canClaim = this.runner.room > 0 && this.subscriptions.size > 0;
    return canClaim ? this.dueAt - performance.now() : Infinity;
  }

  noteNewEvents(): void {
    this.mayHaveNewEvents = true;
    this.dueAt = 0;
  }

  /** Makes the next request look at all jobs, since the handlers or the server's clock may have changed. */
  refresh(): void {
    this.runner.updateConcurrency([...this.subscriptions.keys()]);
    this.runner.warnOfSlowCalls();
    this.scanFrom = undefined;
    this.noteNewEvents();
  }

  nextRequest(mayClaim: boolean): GroupRequest {
    const selectors = [...this.subscriptions.keys()];
    const { keyedEvents, mayHaveNewEvents } = this;
    this.mayHaveNewEvents = false;
    this.keyedEvents = undefined;
    this.dueAt = Infinity;
    const handled: number[] = [];
    const failed: FailedJob[] = [];
    for (const [id, outcome] of this.outcomes) {
      if (outcome.action === 'acknowledge') handled.push(id);
      else failed.push(toFailedJob(id, outcome));
    }
    return {
      groupId: this.id!,
      subscriptionIds: [...this.subscriptions.values()].filter((id) => id !== undefined),
      room: mayClaim && selectors.length > 0 ? this.runner.room : 0,
      running: [...this.running],
      finished: [...this.outcomes.keys()],
      handled,
      failed,
      readsOutbox: mayHaveNewEvents,
      hasKey: this.context.inbox.hasKey?.(this.name, selectors) ?? false,
      keyedEvents,
      scanFrom: this.scanFrom,
    };
  }

  recordReply(request: GroupRequest, { needsKeys, nextDueIn, scanFrom }: GroupReply): void {
    for (const id of request.finished) this.outcomes.delete(id);
    // Keep a reset that `refresh` has made while the request was in flight.
    if (this.scanFrom === request.scanFrom) this.scanFrom = scanFrom;
    if (needsKeys !== null) this.keyedEvents = this.withKeys(needsKeys);
    const dueIn = needsKeys === null ? (nextDueIn ?? Infinity) : 0;
    // If more is due at once, the outbox may still have rows.
    if (request.readsOutbox && dueIn <= 0) this.mayHaveNewEvents = true;
    this.dueAt = Math.min(this.dueAt, performance.now() + dueIn);
  }

  async run(job: ClaimedJob): Promise<void> {
    const handler = job.handler === null ? undefined : fromStoredText(job.handler);
    const isSubscribed = (): boolean =>
      [...this.subscriptions.values()].some((id) => job.subscriptionIds.includes(id!));
    this.running.add(job.id);
    const outcome = await this.runner.run(
      { entry: new EventRow(job), attempt: job.attempt, handler },
      isSubscribed,
    );
    this.running.delete(job.id);
    this.outcomes.set(job.id, outcome);
    this.onFinished();
  }

  private withKeys(events: readonly OutboxEvent[]): KeyedEvents {
    return Object.fromEntries(
      events.map((event) => [
        event.seq,
        { ids: event.subscriptionIds, key: this.storedKeyOf(event) },
      ]),
    );
  }

  /** Returns a digest of the group and the key, so that a key of any length fits the index. */
  private storedKeyOf(event: OutboxEvent): string | undefined {
    try {
      const key = this.context.inbox.keyOf?.(this.name, new EventRow(event).decode(1));
      return key === undefined ? undefined : digestOf(this.id!, key);
    } catch {
      // An unreadable event needs no key. It fails again at delivery, and becomes a dead letter.
      return undefined;
    }
  }
}

function toFailedJob(
  id: number,
  outcome: Exclude<AttemptOutcome, { action: 'acknowledge' }>,
): FailedJob {
  const { attempts } = outcome;
  const handler = outcome.handler ? toStoredText(outcome.handler) : undefined;
  return outcome.action === 'retry'
    ? { id, attempts, handler, delay: Math.min(outcome.delay, MAX_RETRY_DELAY) }
    : { id, attempts, handler, error: toStoredText(errorTextOf(outcome.error)) };
}
