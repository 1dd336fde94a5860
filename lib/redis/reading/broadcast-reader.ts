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

/** Listeners get no more while this many events have some running, and the rest stay in Redis. */
const MAX_RUNNING = 1000;

/** A blocking read cannot choose, nor count bytes, so it takes few. A script fetches the rest. */
const BLOCKING_COUNT = 8;

/** How often the stream is checked for being the one that was being read, in ms. */
const CHECK_EVERY = 1000;

/** How often the stream is searched for waits while the listeners are busy, in ms. */
const LOOK_AHEAD_EVERY = 10;

/** How many names are kept that nothing here wants, and how long each may be. */
const UNWANTED_LIMIT = 256;

type FollowReply = [number, number, Buffer, Buffer, Buffer, number, number, Buffer[], RawEntry[]];

/** The next stretch of the stream, without the entries whose names were `skipped`. */
interface Stretch extends StreamState {
  readonly last: string;
  readonly passed: number;
  readonly atEnd: boolean;
  readonly skipped: string[];
  /** Each with its distance from the start of the stretch. */
  readonly entries: RawEntry[];
}

/** Follows the stream for everything outside groups, and tells the groups when there is news. */
export class BroadcastReader {
  private readonly bookmark: Bookmark;
  /** How far the waits have got, while that is further than the listeners. */
  private ahead: string | undefined;
  private readonly unwanted = new Set<string>();
  private running = 0;
  private readonly room = new Alarm();
  /** Until when, and on which connection, the reader counts as caught up with a sound stream. */
  private trusted = { until: 0, epoch: 0 };
  private state: 'reading' | 'for waits only' | 'closed' = 'reading';

  /** @param onNews Is given a name that has come, or none for an entry that any group may want. */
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

  /** Starts after what had been published `age` ms ago. */
  async start(age: number): Promise<void> {
    await this.bookmark.goTo('', age);
    void this.follow();
  }

  /** A request that is still being served may be waiting for a published reply. */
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

  /** The running listeners may be waiting for events that lie behind the backlog. */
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

  /** Whether something has come to want a name that was left out, so that it must be fetched anew. */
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
      // After a pass for the waits alone, the listeners have yet to get it.
      if (audience !== 'waits') this.bookmark.noteCopy(resent);
    }
    try {
      const settled = inbox.broadcast(entry.decode(1), audience);
      if (audience === 'waits') return;
      this.running++;
      void settled.then(this.finished);
    } catch (error) {
      // The pass that gives it to listeners, here or on another instance, sets it aside.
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
