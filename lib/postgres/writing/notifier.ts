import { performance } from 'node:perf_hooks';
import { BackgroundLoop } from '../connection/background-loop.js';
import type { SessionContext } from '../connection/session-context.js';
import { encodeNotification, mergeWork, type NewWork } from '../format/notification.js';

/** The least time between two notifications, in ms. Under load, consumers then work in batches. */
const MIN_INTERVAL = 4;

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
  private notifiedAt = -Infinity;

  constructor(
    private readonly context: SessionContext,
    private readonly wakeThisInstance: (work: NewWork) => void,
  ) {
    this.loop = new BackgroundLoop(context, () => this.step());
  }

  announce(work: NewWork): void {
    const wasIdle = this.committed === undefined;
    this.committed = this.committed ? mergeWork([this.committed, work]) : work;
    if (wasIdle) this.loop.wake();
  }

  announceWhenEnded(transactionId: string, work: NewWork): void {
    const earlier = this.watched.get(transactionId)?.work;
    const merged = earlier ? mergeWork([earlier, work]) : work;
    this.watched.set(transactionId, { work: merged, since: performance.now() });
    this.loop.wake();
  }

  /** Clears an earlier failure, which would otherwise stand until the next publish. */
  tick(): void {
    this.loop.wake();
  }

  async close(): Promise<void> {
    await this.loop.stop();
    await this.notify();
  }

  private async step(): Promise<number | undefined> {
    const pause = this.notifiedAt + MIN_INTERVAL - performance.now();
    if (pause > 0) return pause;
    await this.notify();
    return this.timeUntilNextCheck();
  }

  private async notify(): Promise<void> {
    const { database, channel, instance } = this.context;
    const { committed } = this;
    const watched = new Map(this.watched);
    if (committed === undefined && watched.size === 0) return;
    this.committed = undefined;
    if (committed) this.wakeThisInstance(committed);
    const work = mergeWork([committed ?? [], [...watched.values()].map(({ work }) => work)].flat());
    const request = {
      channel,
      payload: encodeNotification(work, instance),
      hasCommitted: committed !== undefined,
      transactionIds: [...watched.keys()],
    };
    const ended = await database.call<string[]>('announce', request).catch((error: unknown) => {
      this.watched.clear();
      throw error;
    });
    for (const id of ended) this.watched.delete(id);
    if (ended.length > 0) this.wakeThisInstance(work);
    if (committed || ended.length > 0) this.notifiedAt = performance.now();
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
