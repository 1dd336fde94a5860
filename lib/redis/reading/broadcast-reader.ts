import { performance } from 'node:perf_hooks';
import { TransportError } from '../../core/index.js';
import type { Audience } from '../../core/internal.js';
import { WakeSignal } from '../../transport/wake-signal.js';
import { PositionTracker, type StreamState } from './position-tracker.js';
import type { Connection } from '../connection/connection.js';
import type { SessionContext } from '../connection/session-context.js';
import { moveToDeadLetters } from '../operations/dead-letters.js';
import {
  BROADCAST,
  compareIds,
  StreamEntry,
  pageSizeFor,
  type RawEntry,
  type StreamReply,
} from '../format/format.js';
import { READ_PAGE } from '../scripts/stream.js';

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

/**
 * While `MAX_RUNNING` is reached, how often to read ahead in the stream for events that pending
 * calls such as `waitFor()` need, in ms.
 */
const LOOK_AHEAD_EVERY = 10;

/**
 * Limits the `unwanted` cache of event names that have no listener in this instance: both the
 * number of names, and the length of each name.
 */
const UNWANTED_LIMIT = 256;

type ReadPageReply = [number, number, Buffer, Buffer, Buffer, number, number, Buffer[], RawEntry[]];

/** The next page of the stream, without the entries whose names are in `skipped`. */
interface StreamPage extends StreamState {
  readonly last: string;
  readonly passed: number;
  readonly atEnd: boolean;
  readonly skipped: string[];
  /** The entries. The third item of each entry is its offset from the start of the page. */
  readonly entries: RawEntry[];
}

/**
 * Reads the stream for the listeners that belong to no group, and for pending waits such as
 * `waitFor()`. Also tells the `GroupReader` when a new entry arrives.
 */
export class BroadcastReader {
  private readonly tracker: PositionTracker;
  /**
   * The id of the last entry that was read ahead for pending waits such as `waitFor()`. `undefined`
   * once the listeners have caught up with that entry.
   */
  private readAheadCursor: string | undefined;
  private readonly unwanted = new Set<string>();
  private running = 0;
  private readonly capacityFreed = new WakeSignal();
  /**
   * The reader may use blocking XREAD until the time `until`, provided that it has not reconnected
   * since `epoch`. After that, `catchUp` checks again that Redis has lost no entries.
   */
  private caughtUp = { until: 0, epoch: 0 };
  private state: 'reading' | 'for waits only' | 'closed' = 'reading';

  /**
   * @param onNewEntry Called with the name of each new event, or with `undefined` for an entry that
   * any group may want.
   */
  constructor(
    private readonly context: SessionContext,
    private readonly connection: Connection,
    private readonly onNewEntry: (name: string | undefined) => void,
  ) {
    this.tracker = new PositionTracker(connection);
  }

  get cursor(): string {
    return this.tracker.cursor;
  }

  /** Starts reading after the last entry that existed `age` ms ago. */
  async start(age: number): Promise<void> {
    await this.tracker.goTo('', age);
    void this.readLoop();
  }

  /**
   * Stops delivering events to listeners. Pending waits such as `waitFor()` still get events,
   * because a request in flight during shutdown may be waiting for a published reply.
   */
  stop(): void {
    if (this.state === 'reading') this.state = 'for waits only';
    this.capacityFreed.notify();
  }

  async close(): Promise<void> {
    this.state = 'closed';
    this.capacityFreed.notify();
    await this.connection.close();
  }

  private get freeCapacity(): number {
    return this.state === 'reading' ? MAX_RUNNING - this.running : MAX_RUNNING;
  }

  private async readLoop(): Promise<void> {
    const { connection, context } = this;
    while (this.state !== 'closed') {
      try {
        const { until, epoch } = this.caughtUp;
        if (this.freeCapacity <= 0) await this.waitForCapacity();
        else if (epoch === connection.epoch && performance.now() < until) await this.readBlocking();
        else await this.catchUp();
        context.readSucceeded(connection);
      } catch (error) {
        context.readFailed(error, connection);
        await connection.sleep(1000);
      }
    }
  }

  private async readBlocking(): Promise<void> {
    const { connection, tracker } = this;
    const count = Math.min(BLOCKING_COUNT, this.freeCapacity);
    const reply = await connection.call<StreamReply>(
      'XREAD',
      'COUNT',
      count,
      'BLOCK',
      BLOCK_FOR,
      'STREAMS',
      connection.keys.events,
      tracker.cursor,
    );
    const entries = reply?.[0]?.[1] ?? [];
    if (entries.length === count) this.caughtUp.until = 0;
    for (const raw of entries) this.consume(new StreamEntry(raw), 1);
  }

  private async catchUp(): Promise<void> {
    const { tracker, connection } = this;
    const { epoch } = connection;
    const page = await this.fetch(tracker.cursor, this.freeCapacity);
    if (tracker.hasLostEntries(page)) return this.recover(page);
    this.reportMissed(tracker.skipTrimmed(page));
    let passed = 0;
    for (const raw of page.entries) {
      if (this.isStale(page)) return;
      this.consume(new StreamEntry(raw), (raw[2] as number) - passed);
      passed = raw[2] as number;
    }
    if (this.isStale(page)) return;
    tracker.advance(page.last, page.passed - passed);
    if (!page.atEnd) return;
    this.reportMissed(tracker.reachEnd(page));
    this.caughtUp = { until: performance.now() + CHECK_EVERY, epoch };
  }

  /**
   * Waits until fewer than `MAX_RUNNING` events are running, and meanwhile reads ahead for pending
   * waits such as `waitFor()`. Without the read-ahead, a running listener that waits for a later
   * event would deadlock.
   */
  private async waitForCapacity(): Promise<void> {
    this.caughtUp.until = 0;
    await this.capacityFreed.wait(LOOK_AHEAD_EVERY);
    while (this.freeCapacity <= 0 && this.context.inbox.isWatched) {
      const page = await this.fetch(this.readAheadCursor ?? this.cursor, MAX_RUNNING);
      for (const raw of page.entries) {
        if (this.isStale(page)) return;
        const entry = new StreamEntry(raw);
        this.readAheadCursor = entry.streamId;
        this.deliver(entry, 'waits');
      }
      if (this.isStale(page)) return;
      this.readAheadCursor = page.last;
      if (page.atEnd) return;
    }
  }

  private async fetch(after: string, count: number): Promise<StreamPage> {
    const { inbox, settings } = this.context;
    for (const name of this.unwanted) if (inbox.wants(name)) this.unwanted.delete(name);
    const args = [after, count, pageSizeFor(settings.maxEventSize), ...this.unwanted];
    const [added, length, first, before, last, passed, atEnd, names, entries] =
      await this.connection.runScript<ReadPageReply>(READ_PAGE, args);
    const skipped = names.map(String);
    for (const name of skipped) this.onNewEntry(name);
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
   * Whether the page must be fetched again, because the page omits an event name that has gained a
   * listener or a pending wait since the fetch.
   */
  private isStale({ skipped }: StreamPage): boolean {
    return skipped.some((name) => this.context.inbox.wants(name));
  }

  private async recover(state: StreamState): Promise<void> {
    await this.tracker.recover(state);
    this.readAheadCursor = undefined;
    this.onNewEntry(undefined);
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

  private consume(entry: StreamEntry, distance: number): void {
    this.tracker.advance(entry.streamId, distance);
    if (this.readAheadCursor !== undefined && compareIds(entry.streamId, this.readAheadCursor) > 0)
      this.readAheadCursor = undefined;
    const wasReadAhead = this.readAheadCursor !== undefined;
    if (this.state === 'reading') this.deliver(entry, wasReadAhead ? 'listeners' : 'all');
    else if (!wasReadAhead) this.deliver(entry, 'waits');
  }

  private deliver(entry: StreamEntry, audience: Audience): void {
    const { inbox, commands } = this.context;
    const { name, recipient } = entry;
    this.onNewEntry(recipient === undefined ? name : undefined);
    if (this.state === 'closed' || (recipient ?? BROADCAST) !== BROADCAST) return;
    if (name !== undefined && !inbox.wants(name)) return this.noteUnwanted(name);
    if (audience === 'waits' && !inbox.isWatched && this.state !== 'reading') return;
    const resent = recipient === undefined ? entry.text('resent') : undefined;
    if (resent !== undefined) {
      if (this.tracker.hadRead(resent)) return;
      // Record the resent event as read only when the listeners receive it. If a read-ahead for
      // pending waits recorded the event, the listeners would later drop it as a duplicate.
      if (audience !== 'waits') this.tracker.noteCopy(resent);
    }
    try {
      const settled = inbox.broadcast(entry.decode(1), audience);
      if (audience === 'waits') return;
      this.running++;
      void settled.then(this.onEventSettled);
    } catch (error) {
      // Do not dead-letter an unreadable entry while reading only for pending waits. That happens
      // when this or another instance reads the entry for its listeners.
      if (audience === 'waits') return;
      inbox.report(error, entry.label);
      this.context.runInBackground(
        moveToDeadLetters(commands, BROADCAST, entry, { error, attempts: 1 }),
      );
    }
  }

  private noteUnwanted(name: string): void {
    if (name.length > UNWANTED_LIMIT || this.unwanted.has(name)) return;
    if (this.unwanted.size >= UNWANTED_LIMIT) this.unwanted.clear();
    this.unwanted.add(name);
  }

  private readonly onEventSettled = (): void => {
    if (this.running-- === MAX_RUNNING) this.capacityFreed.notify();
  };
}
