import type { Envelope, Name } from '../common/envelope.js';
import { BufferOverflowError, errorOf, InvalidArgumentError } from '../common/errors.js';
import { ANY, BOOLEAN, FUNCTION, type ValidationRules, SIGNAL } from '../common/option-rules.js';
import { listParts } from '../common/selector.js';
import { abortReasonOf, onAbort } from '../support/cancellation.js';
import { LinkedList } from '../support/linked-list.js';
import { quoteAll } from '../support/text.js';
import { isThenable, noop } from '../support/values.js';
import { type Condition, conditionsOf, satisfies } from './match.js';
import type { WatcherRegistration, Watcher, WaitAndStreamTable } from './wait-and-stream-table.js';

/** The maximum number of new events that may queue behind a pending asynchronous filter. */
const MAX_EVENTS_AWAITING_FILTER = 10_000;

export interface WatchOptions {
  readonly signal?: AbortSignal;
  readonly match?: unknown;
  readonly filter?: (...args: unknown[]) => unknown;
  readonly rejectOn?: unknown;
  readonly endOn?: unknown;
  readonly envelope?: boolean;
  readonly multiArgs?: boolean;
}

export const WATCH_RULES: ValidationRules = {
  signal: SIGNAL,
  match: ANY,
  filter: FUNCTION,
  rejectOn: ANY,
  envelope: BOOLEAN,
  multiArgs: BOOLEAN,
};

const NONE: readonly never[] = [];

/**
 * An event that is queued behind an asynchronous filter. `run` is set once the event's own filter
 * has settled, and is called after all earlier events have been processed.
 */
interface QueuedEvent {
  run: (() => void) | undefined;
}

/**
 * The base class of waits and streams. Handles the subscription and the options `match`, `filter`,
 * `rejectOn`, `endOn` and `signal`. Events reach `take` in emit order, even with an asynchronous
 * filter.
 */
export abstract class BaseWatcher implements Watcher {
  readonly owner = undefined;
  protected hasEnded = false;
  /**
   * The conditions of the `match` option. Needed only while subscribing: afterwards `MatchIndex`
   * holds them in less memory.
   */
  protected conditions: readonly Condition[] | undefined;
  /**
   * For the timeout message: `matchedCount` counts the events that passed `match`, and
   * `filteredOutCount` counts the events that `filter` then rejected.
   */
  private matchedCount = 0;
  protected filteredOutCount = 0;
  private unmatchedRememberedCount = 0;
  private readonly rejectOn: readonly Name[];
  private readonly endOn: readonly Name[];
  private registrations: readonly WatcherRegistration[] = NONE;
  private removeAbortListener: (() => void) | undefined = undefined;
  private queue: LinkedList<QueuedEvent> | undefined = undefined;
  private rememberedCount = 0;

  constructor(
    readonly handler: string,
    protected readonly table: WaitAndStreamTable,
    readonly parts: readonly Name[],
    protected readonly options: WatchOptions,
  ) {
    const { match, rejectOn, endOn } = options;
    if (options.envelope && options.multiArgs) {
      throw new InvalidArgumentError(
        `${handler} was given both "envelope" and "multiArgs". Keep "envelope": it holds the args.`,
      );
    }
    this.conditions = match === undefined ? undefined : conditionsOf(match);
    this.rejectOn = rejectOn === undefined ? NONE : listParts(rejectOn, 'rejectOn');
    this.endOn = endOn === undefined ? NONE : listParts(endOn, 'endOn');
  }

  /** Receives an event that passed `match` and `filter`. Returns whether the event was used. */
  protected abstract take(event: Envelope, remembered: boolean): boolean;
  /** Ends the wait or stream with an error. */
  abstract fail(reason: unknown): void;
  /** Ends the wait or stream because no more events will arrive. */
  abstract close(): void;

  refuse(_name: Name, _reason: unknown): void {}

  offer(event: Envelope): boolean {
    this.matchedCount++;
    return this.applyFilter(event, false);
  }

  /** Called when an event listed in `rejectOn` arrives. */
  protected onRejectEvent(reason: unknown): void {
    this.fail(reason);
  }

  protected subscribe(): void {
    const { table, parts, rejectOn, endOn } = this;
    const { signal } = this.options;
    if (signal?.aborted) return this.fail(abortReasonOf(signal));
    // Use `map` to save memory: it allocates an array of the exact size, whereas V8 reserves 17
    // slots at the first `push`.
    this.registrations = parts.map((part) => table.add(this, part, this.conditions));
    if (rejectOn.length + endOn.length > 0) {
      const offer = (event: Envelope): boolean => this.offerTerminatingEvent(event);
      const terminatingWatcher = {
        handler: this.handler,
        owner: this,
        offer,
        refuse: noop,
        close: noop,
      };
      const stops = [...new Set([...rejectOn, ...endOn])];
      this.registrations = this.registrations.concat(
        stops.map((part) => table.add(terminatingWatcher, part, undefined)),
      );
    }
    if (signal) this.removeAbortListener = onAbort(signal, () => this.fail(abortReasonOf(signal)));
  }

  /**
   * Whether the selector or `rejectOn` covers this name, so that a past event of the name is
   * relevant.
   */
  protected isRelevantName(name: Name): boolean {
    return this.table.covers(this.parts, name) || this.table.covers(this.rejectOn, name);
  }

  /**
   * Processes an event that was emitted before the wait began. Unlike `offer`, checks the selector
   * and `match` itself, because the event did not come through `WaitAndStreamTable`.
   */
  protected offerRemembered(event: Envelope): void {
    if (!this.table.covers(this.parts, event.name)) this.offerTerminatingEvent(event);
    else if (this.conditions?.every((condition) => satisfies(event.payload, condition)) ?? true) {
      this.applyFilter(event, true);
    } else this.unmatchedRememberedCount++;
  }

  /** Runs `action` after the events that are still waiting for their filter. */
  protected runAfterQueuedEvents(action: () => void): void {
    if (this.queue?.size) this.enqueue(action);
    else if (!this.hasEnded) action();
  }

  /**
   * Counts the events that `match` excluded, for the timeout message. An event that several
   * patterns of the selector cover is counted once per pattern.
   */
  protected countExcludedByMatch(): number {
    if (this.options.match === undefined) return 0;
    const own = this.registrations.slice(0, this.parts.length);
    const seen = own.reduce(
      (sum, entry) => sum + entry.watcherSet.eventCount - entry.eventsBefore,
      0,
    );
    return seen - this.matchedCount + this.unmatchedRememberedCount;
  }

  protected toOutputValue(event: Envelope): unknown {
    if (this.options.envelope) return event;
    return this.options.multiArgs ? event.args : event.payload;
  }

  protected end(): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    for (const registration of this.registrations) this.table.remove(registration);
    this.removeAbortListener?.();
    this.queue = undefined;
  }

  private applyFilter(event: Envelope, remembered: boolean): boolean {
    if (this.hasEnded) return false;
    const { filter } = this.options;
    if (filter === undefined) return this.take(event, remembered);
    if (remembered) this.rememberedCount++;
    const decide = (passed: unknown): boolean => {
      if (passed) return this.take(event, remembered);
      this.filteredOutCount++;
      return false;
    };
    try {
      const verdict = filter(...event.args);
      if (!isThenable(verdict) && !this.queue?.size) return !this.hasEnded && decide(verdict);
      const queued = this.enqueue(undefined);
      Promise.resolve(verdict).then(
        (passed) => this.resume(queued, () => decide(passed)),
        (error: unknown) => this.resume(queued, () => this.fail(error)),
      );
    } catch (error) {
      this.runAfterQueuedEvents(() => this.fail(error));
    }
    return true;
  }

  private offerTerminatingEvent(event: Envelope): boolean {
    if (this.hasEnded) return false;
    const rejects = this.table.covers(this.rejectOn, event.name);
    if (rejects && !this.table.covers(this.parts, event.name)) {
      const consequence = `came while waiting for ${quoteAll(this.parts)}, and is in "rejectOn".`;
      this.runAfterQueuedEvents(() => this.onRejectEvent(errorOf(event, consequence)));
      return true;
    }
    if (!this.table.covers(this.endOn, event.name)) return false;
    this.runAfterQueuedEvents(() => this.close());
    return true;
  }

  private enqueue(run: (() => void) | undefined): QueuedEvent {
    const queued = { run };
    const queue = (this.queue ??= new LinkedList());
    queue.push(queued);
    if (queue.size > MAX_EVENTS_AWAITING_FILTER + this.rememberedCount) {
      this.fail(
        new BufferOverflowError(
          `More than ${MAX_EVENTS_AWAITING_FILTER} events of ${quoteAll(this.parts)} are waiting for an ` +
            'asynchronous "filter" to answer. Narrow them with "match", or make it faster.',
        ),
      );
    }
    return queued;
  }

  private resume(queued: QueuedEvent, run: () => void): void {
    queued.run = run;
    while (!this.hasEnded && this.queue?.first?.value.run) this.queue.shift()?.run?.();
  }
}
