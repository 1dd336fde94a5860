import type { Connection } from '../connection/connection.js';
import { compareIds } from '../format/format.js';
import { POSITION } from '../scripts/stream.js';

/** The minimum number of recently read ids to remember. */
const MIN_RECENT_IDS = 10_000;

/** A snapshot of the stream's counters and boundary ids. */
export interface StreamState {
  readonly added: number;
  readonly length: number;
  /** The id of the stream's first entry, or `''` if the stream is empty. */
  readonly first: string;
  /** The id of the last entry at or before the cursor, or `'0-0'` if there is none. */
  readonly before: string;
}

/**
 * Tracks a reader's position in the stream, and finds the position again after Redis has lost
 * entries.
 */
export class PositionTracker {
  cursor = '0-0';
  /**
   * The number of entries ever added up to the cursor, or -1 if unknown. If more entries than this
   * have been trimmed, the reader has missed some.
   */
  private position = -1;
  /** The ids of the most recently read entries, oldest first. */
  private recentIds: string[] = [];
  private first = '';
  /**
   * The ids of lost entries whose events were already read, used to deduplicate resent copies.
   * Holds at most twice as many ids as `recentIds` can.
   */
  private lost = new Set<string>();

  constructor(private readonly connection: Connection) {}

  /**
   * Moves to the last entry at or before `id`. If `id` is `''`, moves to the entry that was last
   * `age` ms ago.
   */
  async goTo(id: string, age = 0): Promise<void> {
    const [cursor, position] = await this.connection.runScript<[Buffer, number]>(POSITION, [
      id,
      age,
    ]);
    this.cursor = cursor.toString();
    this.position = position;
    this.recentIds.push(this.cursor);
  }

  advance(id: string, entries: number): void {
    if (entries === 0) return;
    this.cursor = id;
    if (this.position >= 0) this.position += entries;
    if (this.recentIds.push(id) > 2 * MIN_RECENT_IDS)
      this.recentIds = this.recentIds.slice(MIN_RECENT_IDS);
  }

  /**
   * Whether Redis has lost entries that were already read, as after a deletion, restart or
   * failover.
   */
  hasLostEntries({ added, length, before }: StreamState): boolean {
    if (added < this.position) return true;
    if (before === this.cursor) return false;
    // The entry at the cursor is gone. That is normal only if trimming has passed the cursor.
    return before !== '0-0' || added - length < this.position;
  }

  /** Returns how many entries were trimmed before they were read. */
  skipTrimmed({ added, length, first }: StreamState): number {
    this.first = first;
    return this.moveUpTo(added - length);
  }

  /**
   * Records that the cursor is at the end of the stream. Returns the number of entries that turn
   * out to have been missed.
   */
  reachEnd({ added }: StreamState): number {
    const missed = this.moveUpTo(added);
    this.position = added;
    return missed;
  }

  /**
   * Whether the event of a lost entry was already read, either before the loss or as a resent copy.
   */
  hadRead(id: string): boolean {
    return this.lost.has(id);
  }

  /**
   * Remembers a resent copy for deduplication. A copy can arrive twice, because a publisher that
   * gets no reply sends the copy again.
   */
  noteCopy(id: string): void {
    if (this.lost.add(id).size > 4 * MIN_RECENT_IDS)
      this.lost = new Set([...this.lost].slice(MIN_RECENT_IDS));
  }

  /**
   * Rewinds to the last read entry that still exists. Needed because, after data loss, new ids may
   * be lower than the lost ids.
   */
  async recover({ first }: StreamState): Promise<void> {
    const recentIds = first === '' ? [] : this.recentIds.filter((id) => compareIds(id, first) >= 0);
    // Binary search for the number of recent ids that still exist.
    let kept = 0;
    let end = recentIds.length;
    while (kept < end) {
      const middle = (kept + end) >> 1;
      if (await this.exists(recentIds[middle]!)) kept = middle + 1;
      else end = middle;
    }
    const isSameStream = kept > 0 || (this.first !== '' && (await this.exists(this.first)));
    const last = recentIds[kept - 1] ?? (isSameStream ? this.cursor : '0-0');
    const lost = this.recentIds.filter((id) => compareIds(id, last) > 0);
    await this.goTo(last);
    this.lost = new Set(lost);
    this.recentIds = [...recentIds.slice(0, kept), this.cursor];
  }

  private moveUpTo(position: number): number {
    if (this.position < 0 || position <= this.position) return 0;
    const missed = position - this.position;
    this.position = position;
    return missed;
  }

  private async exists(id: string): Promise<boolean> {
    const { connection } = this;
    return (await connection.call<unknown[]>('XRANGE', connection.keys.events, id, id)).length > 0;
  }
}
