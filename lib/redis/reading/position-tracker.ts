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
   * How many entries were ever added to the stream up to and including the cursor, or -1 if
   * unknown. If Redis has trimmed more entries than this number, the reader has missed events.
   */
  private position = -1;
  /** The ids of the most recently read entries, oldest first. */
  private recentIds: string[] = [];
  private first = '';
  /**
   * The ids of entries that this reader had read before Redis lost them. Publishers resend lost
   * events after a failover, and this set identifies the duplicates. The set's size limit is twice
   * that of `recentIds`.
   */
  private lost = new Set<string>();

  constructor(private readonly connection: Connection) {}

  /**
   * Moves the cursor to the last entry at or before `id`. If `id` is `''`, moves the cursor to the
   * newest entry that is at least `age` ms old.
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
   * Records that the cursor has reached the end of the stream. Returns how many entries were added
   * to the stream but never seen by this reader.
   */
  reachEnd({ added }: StreamState): number {
    const missed = this.moveUpTo(added);
    this.position = added;
    return missed;
  }

  /**
   * Whether an event that was resent after a failover is a duplicate, because this reader has
   * already read the original entry `id` or an earlier copy.
   */
  hadRead(id: string): boolean {
    return this.lost.has(id);
  }

  /**
   * Records that the resent copy of the lost entry `id` has been read, so that further copies are
   * skipped. A publisher sends the copy again if Redis's reply does not arrive.
   */
  noteCopy(id: string): void {
    if (this.lost.add(id).size > 4 * MIN_RECENT_IDS)
      this.lost = new Set([...this.lost].slice(MIN_RECENT_IDS));
  }

  /**
   * After Redis has lost data, moves the cursor back to the last entry that was read and still
   * exists. Otherwise the reader would skip new entries whose ids are lower than the lost ids.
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
