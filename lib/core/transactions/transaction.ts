import type { Envelope, Name } from '../common/envelope.js';
import { BufferOverflowError } from '../common/errors.js';
import type { Outbox, OutgoingEvent } from '../contracts/outbox.js';
import type { PendingWork } from '../delivery/work-tracker.js';
import { coversAny } from '../common/selector.js';
import type { ListNode } from '../support/linked-list.js';
import { quote } from '../support/text.js';

const HOLD_LIMIT = 100_000;

/** A held `publish` that an outbox can write in the same database transaction. */
export interface OutboxPublish {
  readonly outbox: Outbox;
  readonly event: OutgoingEvent;
  /** Set once the event has been written. Wakes the consumers, and is called after the commit. */
  announce?: (() => void) | undefined;
}

/** An event whose delivery is postponed until the transaction commits. */
export interface HeldEvent {
  readonly event: Envelope;
  /** The handler name under which a failure of `release` is reported. */
  readonly handler: string;
  /** Delivers the event. If this returns a promise, the commit awaits the promise. */
  release(): unknown;
  readonly outboxPublish?: OutboxPublish | undefined;
}

/** A transaction or savepoint, with the events that are buffered until it commits. */
export class Transaction {
  state: 'open' | 'committed' | 'rolled back' = 'open';
  /**
   * The `WorkTracker` entry that makes shutdown wait for this transaction. Set when the transaction
   * buffers its first event.
   */
  work: ListNode<PendingWork> | undefined = undefined;
  /**
   * The error that `onError` receives for each event discarded by a rollback. Set only if the
   * rollback did not undo all database writes.
   */
  dropError: Error | undefined = undefined;
  private held: { readonly order: number; readonly item: HeldEvent }[] = [];
  /**
   * The number of buffered events (`size`) and the next sequence number (`next`). Shared with
   * nested transactions, so that `HOLD_LIMIT` and the event order apply across all of them.
   */
  private readonly sharedCounters: { size: number; next: number };

  constructor(readonly parent: Transaction | undefined) {
    this.sharedCounters = parent?.sharedCounters ?? { size: 0, next: 0 };
  }

  get first(): HeldEvent | undefined {
    return this.held[0]?.item;
  }

  /**
   * The nearest uncommitted transaction (this or an ancestor), whose outcome decides whether the
   * held events are delivered. Undefined once this transaction and all ancestors have committed.
   */
  get decidingTransaction(): Transaction | undefined {
    return this.state === 'committed' ? this.parent?.decidingTransaction : this;
  }

  /** Yields this transaction and then each enclosing transaction, innermost first. */
  *selfAndAncestors(): Generator<Transaction> {
    yield this;
    if (this.parent) yield* this.parent.selfAndAncestors();
  }

  hold(item: HeldEvent): void {
    if (this.sharedCounters.size >= HOLD_LIMIT) {
      throw new BufferOverflowError(
        `Cannot hold ${quote(item.event.name)}: the transaction already holds ${HOLD_LIMIT} events. ` +
          'Split the work into several transactions, or emit one event for many rows.',
      );
    }
    this.sharedCounters.size++;
    this.held.push({ order: this.sharedCounters.next++, item });
  }

  holds(parts: readonly Name[]): boolean {
    return this.held.some(({ item }) => coversAny(parts, item.event.name));
  }

  transferTo(parent: Transaction): void {
    for (const entry of this.held) parent.held.push(entry);
    this.held = [];
  }

  /** Returns all held events, in the order in which they were held. */
  list(): HeldEvent[] {
    return this.held.sort((a, b) => a.order - b.order).map(({ item }) => item);
  }

  /** Removes and returns all held events, in the order in which they were held. */
  take(): HeldEvent[] {
    const items = this.list();
    this.sharedCounters.size -= items.length;
    this.held = [];
    return items;
  }
}
