import type { Envelope, Name } from '../common/envelope.js';
import { BufferOverflowError } from '../common/errors.js';
import type { PendingWork } from '../delivery/work-tracker.js';
import { coversAny } from '../common/selector.js';
import type { ListNode } from '../support/linked-list.js';
import { quote } from '../support/text.js';

const HOLD_LIMIT = 100_000;

/** Something that is to happen after the commit. */
export interface HeldEvent {
  readonly event: Envelope;
  /** Who answers for a failure of `release`. */
  readonly handler: string;
  /** A promise that it returns is awaited. */
  release(): unknown;
}

/** One transaction or savepoint, and what it holds. */
export class Transaction {
  state: 'open' | 'committed' | 'rolled back' = 'open';
  /** Makes shutdown wait for it, once it holds anything. */
  work: ListNode<PendingWork> | undefined = undefined;
  /** Set if a rollback leaves some rows behind. `onError` then gets this for each dropped event. */
  dropError: Error | undefined = undefined;
  private held: { readonly order: number; readonly item: HeldEvent }[] = [];
  /** Shared with those nested in it, which are bounded and ordered together. */
  private readonly sharedCounters: { size: number; next: number };

  constructor(readonly parent: Transaction | undefined) {
    this.sharedCounters = parent?.sharedCounters ?? { size: 0, next: 0 };
  }

  get first(): HeldEvent | undefined {
    return this.held[0]?.item;
  }

  /** The one whose end decides on what this holds. There is none once all have committed. */
  get decidingTransaction(): Transaction | undefined {
    return this.state === 'committed' ? this.parent?.decidingTransaction : this;
  }

  /** Itself and those that it is nested in, from the inside out. */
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

  /** Empties it, in the order of holding. */
  take(): HeldEvent[] {
    const items = this.held.sort((a, b) => a.order - b.order).map(({ item }) => item);
    this.sharedCounters.size -= items.length;
    this.held = [];
    return items;
  }
}
