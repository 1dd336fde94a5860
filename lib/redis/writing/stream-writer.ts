import { performance } from 'node:perf_hooks';
import { LinkedList, quote } from '../../core/shared.js';
import { PublishQuota } from '../../transport/publish-quota.js';
import { afterMicrotasks, WakeSignal } from '../../transport/wake-signal.js';
import type { Argument } from '../connection/connection.js';
import type { SessionContext } from '../connection/session-context.js';
import { mayHaveRun } from '../connection/failure.js';
import type { EncodedEvent } from '../format/format.js';
import { FailoverResendBuffer } from './failover-resend-buffer.js';
import { ADD_EVENTS } from '../scripts/stream.js';

/**
 * The maximum number of events in a batch. Kept small, so that Redis can process one batch while
 * the client is sending the next.
 */
const BATCH_EVENTS = 128;
/** On a cluster each batch waits for the previous one, so batches are larger there. */
const UNPIPELINED_BATCH_EVENTS = 1024;
const BATCH_BYTES = 1024 * 1024;

const NOT_SENT = 'It was not sent.';

interface PendingPublish {
  readonly event: EncodedEvent;
  readonly publishedAt: number;
  resolve(): void;
  reject(error: unknown): void;
}

/** The session's connection state, as the writer needs it. */
interface WriterSession {
  /** Whether events may be sent now. */
  readonly isReady: boolean;
  /** Resolves when events may be sent, or rejects in bounded time. */
  ready(): Promise<void>;
  /** Called when the writer's `isBusy` changes. */
  busyChanged(): void;
}

/** Sends published events in order, and batches the events of one tick into few round trips. */
export class StreamWriter {
  private readonly queue = new LinkedList<PendingPublish>();
  private flushing: Promise<void> | undefined;
  private readonly quota = new PublishQuota('Redis');
  private readonly emptied = new WakeSignal();
  private readonly recent: FailoverResendBuffer | undefined;
  /**
   * The value of `Connection.epoch` when Redis was last confirmed to have the recent writes. A
   * different value means a reconnect, and so possibly a failover that lost events.
   */
  private checkedEpoch = 1;
  private hasWarned = false;

  constructor(private readonly context: SessionContext & WriterSession) {
    this.recent = context.commands.followsFailover ? new FailoverResendBuffer() : undefined;
  }

  get isBusy(): boolean {
    return this.quota.isInUse;
  }

  add(event: EncodedEvent): Promise<void> {
    const wasBusy = this.isBusy;
    this.quota.take(event.name, event.size);
    if (!wasBusy) this.context.busyChanged();
    this.flushing ??= this.flush();
    const publishedAt = performance.now();
    return new Promise((resolve, reject) =>
      this.queue.push({ event, publishedAt, resolve, reject }),
    );
  }

  /**
   * Forgets writes that are too old to resend. After a reconnect, also starts a flush, so that
   * events lost in a failover are resent even if nothing new is published.
   */
  tick(): void {
    this.recent?.expire();
    if (this.mayHaveLost) this.flushing ??= this.flush();
  }

  /** Resolves when every event has been stored or refused. */
  async drained(): Promise<void> {
    await this.flushing;
    while (this.isBusy) await this.emptied.wait();
  }

  private get mayHaveLost(): boolean {
    return this.recent !== undefined && this.checkedEpoch !== this.context.commands.epoch;
  }

  private async flush(): Promise<void> {
    await afterMicrotasks();
    const { queue, context } = this;
    do {
      const canSend = context.isReady && !this.mayHaveLost;
      const failure = canSend ? undefined : await this.prepare().catch((error: unknown) => error);
      if (failure !== undefined) {
        while (queue.size > 0) this.settle(queue.shift()!, failure);
      } else if (context.commands.keepsPipelineOrder) {
        while (queue.size > 0) void this.send(this.takeBatch());
      } else if (queue.size > 0) {
        // Events published during this round trip go out together in the next batch.
        await this.send(this.takeBatch());
        await this.waitForReconnect();
      }
    } while (queue.size > 0);
    this.flushing = undefined;
  }

  /**
   * Waits for the connection to come back, and meanwhile rejects each queued publish that has
   * waited for `timeout` ms.
   */
  private async waitForReconnect(): Promise<void> {
    const { commands, settings } = this.context;
    while (this.queue.first !== undefined && !commands.isReady) {
      const timeLeft = this.queue.first.value.publishedAt + settings.timeout - performance.now();
      if (!(await commands.whenReady(timeLeft)))
        this.fail(this.queue.shift()!, undefined, NOT_SENT);
    }
  }

  private takeBatch(): PendingPublish[] {
    const { queue, context } = this;
    const limit = context.commands.keepsPipelineOrder ? BATCH_EVENTS : UNPIPELINED_BATCH_EVENTS;
    const batch: PendingPublish[] = [];
    for (let bytes = 0; queue.size > 0 && batch.length < limit && bytes < BATCH_BYTES;) {
      const publish = queue.shift()!;
      batch.push(publish);
      bytes += publish.event.size;
    }
    return batch;
  }

  private async prepare(tries = 3): Promise<void> {
    const { commands } = this.context;
    await this.context.ready();
    if (!this.mayHaveLost) return;
    const { epoch } = commands;
    try {
      await this.recent!.restore(commands, (events) => this.store(events));
      this.checkedEpoch = epoch;
    } catch (error) {
      // Retry, because a failover can also drop a connection that has just reached the new primary.
      if (!commands.isReady && tries > 1) return this.prepare(tries - 1);
      this.context.reportFailure(error);
      throw commands.failure('Cannot restore the events of a failover to', error);
    }
  }

  private async send(publishes: readonly PendingPublish[]): Promise<void> {
    try {
      await this.store(publishes.map(({ event }) => event));
      for (const publish of publishes) this.settle(publish, undefined);
    } catch (error) {
      const advice = mayHaveRun(error) ? 'It may have been stored all the same.' : '';
      for (const publish of publishes) this.fail(publish, error, advice);
      this.failOverdue(error);
    }
  }

  /**
   * After a batch has failed, rejects the queued publishes that have already waited for more than
   * `timeout` ms.
   */
  private failOverdue(error: unknown): void {
    const { queue, context } = this;
    const overdueBefore = performance.now() - context.settings.timeout;
    while (queue.first !== undefined && queue.first.value.publishedAt < overdueBefore) {
      this.fail(queue.shift()!, error, NOT_SENT);
    }
  }

  private fail(publish: PendingPublish, error: unknown, advice: string): void {
    const action = `Cannot publish ${quote(publish.event.name)} to`;
    this.settle(publish, this.context.commands.failure(action, error, advice));
  }

  private async store(events: readonly EncodedEvent[]): Promise<void> {
    const args: Argument[] = [];
    for (const { name, data, extraFields } of events) {
      args.push(name, data, extraFields ? JSON.stringify(Object.entries(extraFields).flat()) : '');
    }
    const [trimmed, ids] = await this.context.commands.runScriptInOrder<[number, Buffer]>(
      ADD_EVENTS,
      args,
    );
    this.recent?.add(events, ids.toString().split(' '));
    if (trimmed === 0 || this.hasWarned) return;
    this.hasWarned = true;
    this.context.warn(
      `Redis is out of memory, so the ${trimmed} oldest events, which every group has handled, ` +
        'were dropped to make room. Lower "maxLength", or raise "maxmemory". This is said once.',
    );
  }

  private settle(publish: PendingPublish, failure: unknown): void {
    this.quota.giveBack(publish.event.size);
    if (failure === undefined) publish.resolve();
    else publish.reject(failure);
    if (this.isBusy) return;
    this.emptied.notify();
    this.context.busyChanged();
  }
}
