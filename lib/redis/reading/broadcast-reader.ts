import { performance } from 'node:perf_hooks';
import { TransportError } from '../../core/index.js';
import type { Audience } from '../../core/internal.js';
import { Alarm } from '../connection/alarm.js';
import { Bookmark, type StreamState } from './bookmark.js';
import type { Connection } from '../connection/connection.js';
import type { Context } from '../connection/context.js';
import { bury } from '../operations/dead-letters.js';
import {
  BROADCAST,
  compareIds,
  Entry,
  pageSizeFor,
  type RawEntry,
  type StreamReply,
} from '../format/format.js';
import { FOLLOW } from '../scripts/stream.js';

export const BLOCK_FOR = 2000;

/**
 * Backpressure limit: while this many events have listeners running, further events stay in Redis.
 */
const MAX_RUNNING = 1000;

/**
 * XREAD cannot filter by name or limit bytes, so COUNT stays small. A script fetches any backlog.
 */
const BLOCKING_COUNT = 8;

/** How often to check that Redis has not lost or replaced the stream, in ms. */
const CHECK_EVERY = 1000;

/** How often to read ahead for pending waits while the listeners are at `MAX_RUNNING`, in ms. */
const LOOK_AHEAD_EVERY = 10;

/**
 * Limits both the number of cached event names that have no local listener, and the length of each
 * name.
 */
const UNWANTED_LIMIT = 256;

type FollowReply = [number, number, Buffer, Buffer, Buffer, number, number, Buffer[], RawEntry[]];

/** The next page of the stream, without the entries whose names are in `skipped`. */
interface Stretch extends StreamState {
  readonly last: string;
  readonly passed: number;
  readonly atEnd: boolean;
  readonly skipped: string[];
  /** The entries. The third item of each entry is its offset from the start of the page. */
  readonly entries: RawEntry[];
}

/**
 * Reads the stream for all listeners and waits outside groups, and notifies the group reader of new
 * entries.
 */
export class BroadcastReader {
  private readonly bookmark: Bookmark;
  /**
   * The id up to which pending waits have been served, while the waits are ahead of the listeners.
   */
  private ahead: string | undefined;
  private readonly unwanted = new Set<string>();
  private running = 0;
  private readonly room = new Alarm();
  /**
   * Until this time, and within this connection epoch, the reader counts as caught up with an
   * intact stream and may use blocking reads.
   */
  private trusted = { until: 0, epoch: 0 };
  private state: 'reading' | 'for waits only' | 'closed' = 'reading';

  /**
   * @param onNewEntry Called with the name of each new event, or with `undefined` for an entry that
   * any group may want.
   */
  constructor(
    private readonly context: Context,
    private readonly connection: Connection,
    private readonly onNews: (name: string | undefined) => void,
  ) {
    this.bookmark = new Bookmark(connection);
  }

  get cursor(): string {
    return this.bookmark.cursor;
  }

  /** Starts reading after the last entry that existed `age` ms ago. */
  async start(age: number): Promise<void> {
    await this.bookmark.goTo('', age);
    void this.follow();
  }

  /**
   * Stops delivering to listeners but keeps serving waits, because a request in flight may be
   * waiting for a published reply.
   */
  stop(): void {
    if (this.state === 'reading') this.state = 'for waits only';
    this.room.ring();
  }

  async close(): Promise<void> {
    this.state = 'closed';
    this.room.ring();
    await this.connection.close();
  }

  private get space(): number {
    return this.state === 'reading' ? MAX_RUNNING - this.running : MAX_RUNNING;
  }

  private async follow(): Promise<void> {
    const { connection, context } = this;
    while (this.state !== 'closed') {
      try {
        const { until, epoch } = this.trusted;
        if (this.space <= 0) await this.awaitRoom();
        else if (epoch === connection.epoch && performance.now() < until) await this.block();
        else await this.catchUp();
        context.readSucceeded(connection);
      } catch (error) {
        context.readFailed(error, connection);
        await connection.pause(1000);
      }
    }
  }

  private async block(): Promise<void> {
    const { connection, bookmark } = this;
    const count = Math.min(BLOCKING_COUNT, this.space);
    const reply = await connection.call<StreamReply>(
      'XREAD',
      'COUNT',
      count,
      'BLOCK',
      BLOCK_FOR,
      'STREAMS',
      connection.keys.events,
      bookmark.cursor,
    );
    const entries = reply?.[0]?.[1] ?? [];
    if (entries.length === count) this.trusted.until = 0;
    for (const raw of entries) this.take(new Entry(raw), 1);
  }

  private async catchUp(): Promise<void> {
    const { bookmark, connection } = this;
    const { epoch } = connection;
    const stretch = await this.fetch(bookmark.cursor, this.space);
    if (bookmark.isLost(stretch)) return this.recover(stretch);
    this.reportMissed(bookmark.skipTrimmed(stretch));
    let passed = 0;
    for (const raw of stretch.entries) {
      if (this.isStale(stretch)) return;
      this.take(new Entry(raw), (raw[2] as number) - passed);
      passed = raw[2] as number;
    }
    if (this.isStale(stretch)) return;
    bookmark.advance(stretch.last, stretch.passed - passed);
    if (!stretch.atEnd) return;
    this.reportMissed(bookmark.reachEnd(stretch));
    this.trusted = { until: performance.now() + CHECK_EVERY, epoch };
  }

  /**
   * Waits for listener capacity, and meanwhile reads ahead for pending waits. Otherwise a running
   * listener that waits for an event behind the backlog would deadlock.
   */
  private async awaitRoom(): Promise<void> {
    this.trusted.until = 0;
    await this.room.sleep(LOOK_AHEAD_EVERY);
    while (this.space <= 0 && this.context.inbox.isWatched) {
      const stretch = await this.fetch(this.ahead ?? this.cursor, MAX_RUNNING);
      for (const raw of stretch.entries) {
        if (this.isStale(stretch)) return;
        const entry = new Entry(raw);
        this.ahead = entry.streamId;
        this.deliver(entry, 'waits');
      }
      if (this.isStale(stretch)) return;
      this.ahead = stretch.last;
      if (stretch.atEnd) return;
    }
  }

  private async fetch(after: string, count: number): Promise<Stretch> {
    const { inbox, settings } = this.context;
    for (const name of this.unwanted) if (inbox.wants(name)) this.unwanted.delete(name);
    const args = [after, count, pageSizeFor(settings.maxEventSize), ...this.unwanted];
    const [added, length, first, before, last, passed, atEnd, names, entries] =
      await this.connection.run<FollowReply>(FOLLOW, args);
    const skipped = names.map(String);
    for (const name of skipped) this.onNews(name);
    return {
      added,
      length,
      passed,
      skipped,
      entries,
      first: String(first),
      before: String(before),
      last: String(last),
      atEnd: atEnd === 1,
    };
  }

  /**
   * Whether a listener or wait has since been added for a skipped name, so that the page must be
   * fetched again.
   */
  private isStale({ skipped }: Stretch): boolean {
    return skipped.some((name) => this.context.inbox.wants(name));
  }

  private async recover(state: StreamState): Promise<void> {
    await this.bookmark.recover(state);
    this.ahead = undefined;
    this.onNews(undefined);
    this.context.inbox.report(
      new TransportError(
        'Redis has lost entries of the stream: it was deleted, or Redis restarted or failed over ' +
          'without them. Events that had not been delivered may be gone. Check how Redis persists its data.',
      ),
    );
  }

  private reportMissed(missed: number): void {
    if (missed === 0) return;
    this.context.inbox.report(
      new TransportError(
        `This instance fell behind the stream's trim, so its listeners outside groups missed ` +
          `${missed} events. Raise "maxLength", or use a group.`,
      ),
    );
  }

  private take(entry: Entry, distance: number): void {
    this.bookmark.advance(entry.streamId, distance);
    if (this.ahead !== undefined && compareIds(entry.streamId, this.ahead) > 0)
      this.ahead = undefined;
    const waitsHaveIt = this.ahead !== undefined;
    if (this.state === 'reading') this.deliver(entry, waitsHaveIt ? 'listeners' : 'all');
    else if (!waitsHaveIt) this.deliver(entry, 'waits');
  }

  private deliver(entry: Entry, audience: Audience): void {
    const { inbox, commands } = this.context;
    const { name, recipient } = entry;
    this.onNews(recipient === undefined ? name : undefined);
    if (this.state === 'closed' || (recipient ?? BROADCAST) !== BROADCAST) return;
    if (name !== undefined && !inbox.wants(name)) return this.noteUnwanted(name);
    if (audience === 'waits' && !inbox.isWatched && this.state !== 'reading') return;
    const resent = recipient === undefined ? entry.text('resent') : undefined;
    if (resent !== undefined) {
      if (this.bookmark.hadRead(resent)) return;
      // Mark the copy as read only once the listeners get it. A read-ahead serves only the waits.
      if (audience !== 'waits') this.bookmark.noteCopy(resent);
    }
    try {
      const settled = inbox.broadcast(entry.decode(1), audience);
      if (audience === 'waits') return;
      this.running++;
      void settled.then(this.finished);
    } catch (error) {
      // Leave dead-lettering to the pass that delivers to listeners, on this or another instance.
      if (audience === 'waits') return;
      inbox.report(error, entry.label);
      this.context.background(bury(commands, BROADCAST, entry, { error, attempts: 1 }));
    }
  }

  private noteUnwanted(name: string): void {
    if (name.length > UNWANTED_LIMIT || this.unwanted.has(name)) return;
    if (this.unwanted.size >= UNWANTED_LIMIT) this.unwanted.clear();
    this.unwanted.add(name);
  }

  private readonly finished = (): void => {
    if (this.running-- === MAX_RUNNING) this.room.ring();
  };
}
