import type { Connection } from '../connection/connection.js';
import { compareIds } from '../format/format.js';
import { POSITION } from '../scripts/stream.js';

/** How many of the last ids are kept, at least. */
const TRAIL = 10_000;

/** What a stream looked like when it was asked. */
export interface StreamState {
  readonly added: number;
  readonly length: number;
  /** The id of its first entry, or `''`. */
  readonly first: string;
  /** The id of its last entry that is not after the cursor, or `'0-0'`. */
  readonly before: string;
}

/** A reader's place in the stream, and the means to find it again when Redis has lost entries. */
export class Bookmark {
  cursor = '0-0';
  /** How many entries the stream had up to the cursor, or -1. If more are gone, some were missed. */
  private position = -1;
  /** The last entries that were read, oldest first. */
  private trail: string[] = [];
  private first = '';
  /** Lost entries whose events were read, and may be sent again. At most twice a full trail. */
  private lost = new Set<string>();

  constructor(private readonly connection: Connection) {}

  /** Goes to the last entry that is not after `id`, or for `''` to that of `age` ms ago. */
  async goTo(id: string, age = 0): Promise<void> {
    const [cursor, position] = await this.connection.run<[Buffer, number]>(POSITION, [id, age]);
    this.cursor = cursor.toString();
    this.position = position;
    this.trail.push(this.cursor);
  }

  advance(id: string, entries: number): void {
    if (entries === 0) return;
    this.cursor = id;
    if (this.position >= 0) this.position += entries;
    if (this.trail.push(id) > 2 * TRAIL) this.trail = this.trail.slice(TRAIL);
  }

  /** Whether the stream is no longer the one that was being read. */
  isLost({ added, length, before }: StreamState): boolean {
    if (added < this.position) return true;
    if (before === this.cursor) return false;
    // The entry at the cursor is gone, which is as it should be only if the trim has passed it.
    return before !== '0-0' || added - length < this.position;
  }

  /** Returns how many entries were trimmed before they were read. */
  skipTrimmed({ added, length, first }: StreamState): number {
    this.first = first;
    return this.moveUpTo(added - length);
  }

  /** The cursor is at the end. Returns how many entries that shows to have been missed. */
  reachEnd({ added }: StreamState): number {
    const missed = this.moveUpTo(added);
    this.position = added;
    return missed;
  }

  /** Whether the event of this lost entry has been read: before the loss, or as a copy. */
  hadRead(id: string): boolean {
    return this.lost.has(id);
  }

  /** A copy can come twice, since a publisher that gets no answer sends it once more. */
  noteCopy(id: string): void {
    if (this.lost.add(id).size > 4 * TRAIL) this.lost = new Set([...this.lost].slice(TRAIL));
  }

  /** Goes back to the last entry that was read and is still there. New ids may be lower than old. */
  async recover({ first }: StreamState): Promise<void> {
    const trail = first === '' ? [] : this.trail.filter((id) => compareIds(id, first) >= 0);
    let [kept, end] = [0, trail.length];
    while (kept < end) {
      const middle = (kept + end) >> 1;
      if (await this.exists(trail[middle]!)) kept = middle + 1;
      else end = middle;
    }
    const isSameStream = kept > 0 || (this.first !== '' && (await this.exists(this.first)));
    const last = trail[kept - 1] ?? (isSameStream ? this.cursor : '0-0');
    const lost = this.trail.filter((id) => compareIds(id, last) > 0);
    await this.goTo(last);
    this.lost = new Set(lost);
    this.trail = [...trail.slice(0, kept), this.cursor];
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
