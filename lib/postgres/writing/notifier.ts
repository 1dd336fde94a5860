import { performance } from 'node:perf_hooks';
import { BackgroundLoop } from '../connection/background-loop.js';
import type { SessionContext } from '../connection/session-context.js';
import { encodeNotification, mergeWork, type NewWork } from '../format/notification.js';

/**
 * The longest pause after a notification, in ms. The pause is 1 ms for each transaction that was
 * announced. So a lone event is announced at once, and under load the consumers work in batches.
 */
const MAX_PAUSE = 25;

/** The longest time between two checks of whether a watched transaction has ended, in ms. */
const MAX_CHECK_INTERVAL = 100;

/** A transaction is watched for this many ms. After that, the consumers find its events by polling. */
const MAX_WATCH_TIME = 10_000;

/**
 * Wakes this instance and the others after events have been committed. The NOTIFY is sent on a
 * separate connection, because a NOTIFY inside the app's transactions would make them commit one at
 * a time. If the process dies before it notifies, the consumers find the events by polling.
 */
export class Notifier {
  private committed: NewWork | undefined;
  /** The app's transactions that have written events, and whose commit the bus will not see. */
  private readonly watched = new Map<string, { readonly work: NewWork; readonly since: number }>();
  private readonly loop: BackgroundLoop;
  /** How many commits have been merged into `committed`. */
  private committedCount = 0;
  /** The transaction that wrote an event last, unless it has been checked since. */
  private latestWatched: string | undefined;
  private pausedUntil = 0;

  constructor(
    private readonly context: SessionContext,
    private readonly wakeThisInstance: (work: NewWork) => void,
  ) {
    this.loop = new BackgroundLoop(context, () => this.step());
  }

  announce(work: NewWork): void {
    this.committed = this.committed ? mergeWork([this.committed, work]) : work;
    this.committedCount++;
    this.wakeUnlessPaused();
  }

  announceWhenEnded(transactionId: string, work: NewWork): void {
    const earlier = this.watched.get(transactionId)?.work;
    const merged = earlier ? mergeWork([earlier, work]) : work;
    this.watched.set(transactionId, { work: merged, since: performance.now() });
    this.latestWatched = transactionId;
    this.wakeUnlessPaused();
  }

  /** Clears an earlier failure, which would otherwise stand until the next publish. */
  tick(): void {
    this.loop.wake();
  }

  async close(): Promise<void> {
    await this.loop.stop();
    await this.notify();
  }

  /** Skips the wake-up during a pause, for which the loop has already set a timer. */
  private wakeUnlessPaused(): void {
    if (performance.now() >= this.pausedUntil) this.loop.wake();
  }

  private async step(): Promise<number | undefined> {
    if (performance.now() >= this.pausedUntil) await this.notify();
    const pause = this.pausedUntil - performance.now();
    if (pause > 0) return pause;
    return this.committed ? 0 : this.timeUntilNextCheck();
  }

  private async notify(): Promise<void> {
    const { database, channel, instance } = this.context;
    const { committed, committedCount, latestWatched } = this;
    if (committed === undefined && this.watched.size === 0) return;
    this.committed = undefined;
    this.committedCount = 0;
    this.latestWatched = undefined;
    if (committed) this.wakeThisInstance(committed);
    const watchedWork = Array.from(this.watched.values(), ({ work }) => work);
    const work = mergeWork(committed ? [committed, ...watchedWork] : watchedWork);
    const request = {
      channel,
      payload: encodeNotification(work, instance),
      hasCommitted: committed !== undefined,
      transactionIds: [...this.watched.keys()],
      awaited: committed ? undefined : latestWatched,
    };
    const ended = await database.call<string[]>('announce', request).catch((error: unknown) => {
      this.watched.clear();
      throw error;
    });
    for (const id of ended) this.watched.delete(id);
    if (ended.length > 0) this.wakeThisInstance(work);
    this.pausedUntil = performance.now() + Math.min(committedCount + ended.length, MAX_PAUSE);
  }

  /** Checks a young transaction often, and an old transaction rarely. */
  private timeUntilNextCheck(): number | undefined {
    let youngest = Infinity;
    for (const [id, { since }] of this.watched) {
      const age = performance.now() - since;
      if (age > MAX_WATCH_TIME) this.watched.delete(id);
      else youngest = Math.min(youngest, age);
    }
    return this.watched.size > 0 ? Math.min(youngest / 4, MAX_CHECK_INTERVAL) : undefined;
  }
}
