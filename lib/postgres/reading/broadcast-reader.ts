import type { Audience } from '../../core/internal.js';
import { errorTextOf } from '../../transport/dead-letters.js';
import { BackgroundLoop } from '../connection/background-loop.js';
import type { SessionContext } from '../connection/session-context.js';
import { type EventColumns, EventRow } from '../format/stored-event.js';
import { fromStoredText, toStoredText } from '../format/stored-text.js';
import { PAGE_BYTES, PAGE_EVENTS } from '../sql/paging.js';

/** Backpressure limit: while this many events have listeners running, further events stay stored. */
const MAX_RUNNING = 1000;

/** While `MAX_RUNNING` is reached, how often to check for a pending wait such as `waitFor()`, in ms. */
const LOOK_AHEAD_EVERY = 10;

interface BroadcastRow extends EventColumns {
  readonly seq: number;
  readonly size: number;
  /** The column `is_new`: false once the event was read ahead for waits, and only listeners need it. */
  readonly isNew: boolean;
}

/** Tells the database function `read_broadcasts` what became of an event of the previous page. */
interface Receipt extends Pick<BroadcastRow, 'seq' | 'isNew'> {
  /** Only the waits got the event, so the row must stay for the listeners. */
  readonly awaitsListeners?: boolean;
  /** The reason for making the event a dead letter. */
  readonly error?: string;
}

/**
 * Reads this instance's copy of each event, for the listeners that belong to no group and for
 * pending waits such as `waitFor()`.
 */
export class BroadcastReader {
  private readonly loop: BackgroundLoop;
  private receipts: Receipt[] = [];
  private running = 0;
  private mayHaveNewRows = true;
  private isStopped = false;

  constructor(private readonly context: SessionContext) {
    this.loop = new BackgroundLoop(context, () => this.step());
  }

  noteNewEvents(): void {
    this.mayHaveNewRows = true;
    this.loop.wake();
  }

  /**
   * Stops delivering events to listeners. Pending waits still get events, because a request in
   * flight during shutdown may be waiting for a published reply.
   */
  stop(): void {
    this.isStopped = true;
  }

  /** Ends the loop, and stores the dead letters that the last page has produced. */
  async close(): Promise<void> {
    await this.loop.stop();
    if (this.receipts.some(({ error }) => error !== undefined)) await this.readPage(0, true);
  }

  private async step(): Promise<number | undefined> {
    const isSaturated = this.running >= MAX_RUNNING && !this.isStopped;
    // While the listeners are saturated, read ahead for pending waits. Without the read-ahead, a
    // running listener that waits for a later event would deadlock.
    const shouldReadAhead = this.context.inbox.isWatched && this.mayHaveNewRows;
    if (isSaturated && !shouldReadAhead) return LOOK_AHEAD_EVERY;
    const isForWaitsOnly = isSaturated || this.isStopped;
    const limit = isForWaitsOnly ? PAGE_EVENTS : Math.min(PAGE_EVENTS, MAX_RUNNING - this.running);
    this.mayHaveNewRows = false;
    const rows = await this.readPage(limit, isForWaitsOnly);
    this.receipts = rows.map((row) => this.deliver(row, isSaturated));
    const bytes = rows.reduce((sum, { size }) => sum + size, 0);
    this.mayHaveNewRows ||= rows.length === limit || bytes >= PAGE_BYTES;
    const hasDeadLetters = this.receipts.some(({ error }) => error !== undefined);
    return this.mayHaveNewRows || isSaturated || hasDeadLetters ? 0 : undefined;
  }

  private readPage(limit: number, onlyNew: boolean): Promise<BroadcastRow[]> {
    const { database, instance } = this.context;
    return database.call('read_broadcasts', { instance, received: this.receipts, limit, onlyNew });
  }

  private deliver(row: BroadcastRow, isReadAhead: boolean): Receipt {
    const { inbox } = this.context;
    const { seq, isNew } = row;
    const receipt = { seq, isNew, awaitsListeners: isReadAhead };
    const audience = this.audienceOf(row, isReadAhead);
    if (audience === undefined || !inbox.wants(fromStoredText(row.name))) return receipt;
    const event = new EventRow(row);
    try {
      const settled = inbox.broadcast(event.decode(1), audience);
      if (audience === 'waits') return receipt;
      this.running++;
      void settled.then(this.onEventSettled);
      return receipt;
    } catch (error) {
      // An unreadable event becomes a dead letter only when it is read for the listeners.
      if (audience === 'waits') return receipt;
      inbox.report(error, event.label);
      return { seq, isNew, error: toStoredText(errorTextOf(error)) };
    }
  }

  private audienceOf({ isNew }: BroadcastRow, isReadAhead: boolean): Audience | undefined {
    if (isReadAhead) return 'waits';
    if (this.isStopped) return isNew && this.context.inbox.isWatched ? 'waits' : undefined;
    return isNew ? 'all' : 'listeners';
  }

  private readonly onEventSettled = (): void => {
    if (this.running-- === MAX_RUNNING) this.loop.wake();
  };
}
