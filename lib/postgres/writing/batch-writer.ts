import { performance } from 'node:perf_hooks';
import { TransportError } from '../../core/index.js';
import { LinkedList, noop, quote } from '../../core/shared.js';
import { PublishQuota } from '../../transport/publish-quota.js';
import { afterMicrotasks } from '../../transport/wake-signal.js';
import { isConnectionFailure, toTransportError } from '../connection/failure.js';
import type { SessionContext } from '../connection/session-context.js';
import type { EncodedEvent } from '../format/stored-event.js';
import { PAGE_BYTES, PAGE_EVENTS } from '../sql/paging.js';
import type { Notifier } from './notifier.js';
import { type PublishReply, publishRequest, type WriterSession } from './publish-request.js';

const NOT_SENT = 'It was not sent.';
const MAY_BE_STORED = 'It may have been stored all the same.';

interface PendingPublish {
  readonly name: string;
  readonly event: EncodedEvent;
  readonly publishedAt: number;
  resolve(): void;
  reject(error: unknown): void;
}

/**
 * Stores the events that are published outside a database transaction. One batch is in flight at a
 * time, which keeps the order, and the events that arrive meanwhile form the next batch.
 */
export class BatchWriter {
  private readonly queue = new LinkedList<PendingPublish>();
  private readonly quota = new PublishQuota('PostgreSQL');
  private flushing: Promise<void> | undefined;
  /** Resolves when the batch that was sent last has been stored or refused. */
  batchInFlight: Promise<void> = Promise.resolve();

  /** @param onBusyChanged Called when `isBusy` changes. */
  constructor(
    private readonly context: SessionContext & WriterSession,
    private readonly notifier: Notifier,
    private readonly onBusyChanged: () => void,
  ) {}

  get isBusy(): boolean {
    return this.flushing !== undefined;
  }

  add(name: string, event: EncodedEvent): Promise<void> {
    this.quota.take(name, event.size);
    if (this.flushing === undefined) {
      this.flushing = this.flush();
      this.onBusyChanged();
    }
    const publishedAt = performance.now();
    return new Promise((resolve, reject) =>
      this.queue.push({ name, event, publishedAt, resolve, reject }),
    );
  }

  /** Resolves when every event has been stored or refused. */
  async drained(): Promise<void> {
    await this.flushing;
  }

  private async flush(): Promise<void> {
    await afterMicrotasks();
    while (this.queue.size > 0) {
      try {
        await this.sendBatch();
      } catch (error) {
        // No connection came within `timeout`. Reject the oldest publish, and every other publish
        // that has waited as long.
        this.fail(this.queue.shift()!, error, NOT_SENT);
        this.failOverdue(error);
      }
    }
    this.flushing = undefined;
    this.onBusyChanged();
  }

  /** Rejects, having taken nothing from the queue, if the server cannot be reached. */
  private async sendBatch(): Promise<void> {
    const { context } = this;
    while (context.writableDatabase === undefined) await context.ready();
    const database = context.writableDatabase;
    const sent = this.connectAndSend(database);
    this.batchInFlight = sent.catch(noop);
    await sent;
  }

  private async connectAndSend(identity: string): Promise<void> {
    const { database, settings } = this.context;
    const client = await database.connectWithRetry(this.queue.first!.value.publishedAt);
    const batch = this.takeBatch();
    const request = publishRequest(
      identity,
      batch.map(({ event }) => event),
    );
    try {
      const reply = await database.call<PublishReply>('publish', request, client);
      if (reply === null) {
        throw new TransportError(
          `The schema ${quote(settings.schema)} has been replaced since this app started. Restart the app.`,
        );
      }
      this.notifier.announce({ groupIds: reply.groupIds, hasDelayed: request.hasDelayed });
      for (const publish of batch) {
        this.quota.giveBack(publish.event.size);
        publish.resolve();
      }
    } catch (error) {
      const advice = isConnectionFailure(error) ? MAY_BE_STORED : '';
      for (const publish of batch) this.fail(publish, error, advice);
      this.failOverdue(error);
    }
  }

  private takeBatch(): PendingPublish[] {
    const batch: PendingPublish[] = [];
    let bytes = 0;
    while (this.queue.size > 0 && batch.length < PAGE_EVENTS && bytes < PAGE_BYTES) {
      const publish = this.queue.shift()!;
      batch.push(publish);
      bytes += publish.event.size;
    }
    return batch;
  }

  private failOverdue(error: unknown): void {
    const { queue } = this;
    const overdueBefore = performance.now() - this.context.settings.timeout;
    while (queue.first !== undefined && queue.first.value.publishedAt < overdueBefore) {
      this.fail(queue.shift()!, error, NOT_SENT);
    }
  }

  private fail({ name, event, reject }: PendingPublish, error: unknown, advice: string): void {
    this.quota.giveBack(event.size);
    const action = `Cannot publish ${quote(name)} to`;
    reject(error instanceof TransportError ? error : toTransportError(action, error, advice));
  }
}
