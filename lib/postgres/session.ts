import { randomUUID } from 'node:crypto';
import { type TransportConnection, TransportError } from '../core/index.js';
import { type BusInbox, OUTBOX, type Outbox, type OutgoingEvent } from '../core/internal.js';
import { nextTurn, noop } from '../core/shared.js';
import { checkedSize, pack } from '../transport/serializer.js';
import { Ticker } from '../transport/ticker.js';
import type { BackgroundLoop } from './connection/background-loop.js';
import { Database } from './connection/database.js';
import { toTransportError } from './connection/failure.js';
import { HealthMonitor } from './connection/health-monitor.js';
import { NotificationListener } from './connection/notification-listener.js';
import type { Settings } from './connection/options.js';
import { prepareSchema } from './connection/schema-check.js';
import type { SessionContext } from './connection/session-context.js';
import { ANY_WORK, channelOf, type NewWork } from './format/notification.js';
import { encode } from './format/stored-event.js';
import { BroadcastReader } from './reading/broadcast-reader.js';
import { GroupReader } from './reading/group-reader.js';
import { InstanceRegistration } from './reading/instance-registration.js';
import { BatchWriter } from './writing/batch-writer.js';
import { delayedEventLoop } from './writing/delayed-event-loop.js';
import { Notifier } from './writing/notifier.js';
import type { WriterSession } from './writing/publish-request.js';
import { TransactionWriter } from './writing/transaction-writer.js';

/** The longest time between two ticks, in ms, which keeps this instance's heartbeats regular. */
const MAX_TICK_INTERVAL = 10_000;

/** Connects one bus to PostgreSQL. */
export class PostgresSession implements TransportConnection, SessionContext, WriterSession {
  readonly storedEventTerm = 'event';
  readonly instance = randomUUID();
  readonly channel: string;
  readonly database: Database;
  readonly health = new HealthMonitor((error) => this.inbox.report(error));
  readonly [OUTBOX]: Outbox;
  /** Whether the first attempt to connect has failed. A failed session never tries again. */
  hasFailed = false;
  private readonly notifier: Notifier;
  private readonly writer: BatchWriter;
  private readonly delayedEvents: BackgroundLoop;
  private readonly groups: GroupReader;
  private readonly broadcast: BroadcastReader;
  private readonly registration: InstanceRegistration;
  private readonly listener: NotificationListener;
  private readonly ticker: Ticker;
  /** Identifies the database and schema. Set once the session is open. */
  private identity: string | undefined;
  private readonly opened: Promise<void>;
  private closing: Promise<void> | undefined;

  constructor(
    readonly settings: Settings,
    readonly inbox: BusInbox,
    private readonly onClose: () => void,
  ) {
    this.channel = channelOf(settings.schema, inbox.bus);
    this.database = new Database(settings, inbox.bus);
    this.notifier = new Notifier(this, (work) => this.noteWork(work));
    this.writer = new BatchWriter(this, this.notifier, () => this.ticker.updateKeepAlive());
    this.delayedEvents = delayedEventLoop(this, this.notifier);
    this.groups = new GroupReader(this, () => this.writer.batchInFlight);
    this.broadcast = new BroadcastReader(this);
    this.registration = new InstanceRegistration(this, this.groups.subscriber);
    this.listener = new NotificationListener(this, (work) => this.noteWork(work));
    const transactionWriter = new TransactionWriter(this, this.notifier);
    this[OUTBOX] = {
      publish: (event) => this.store(event),
      publishThrough: (handle, event) => transactionWriter.publishThrough(handle, event),
      writeBeforeCommit: (transaction, events) =>
        transactionWriter.writeBeforeCommit(transaction, events),
    };
    // Renew the leases at least four times within `takeoverAfter`.
    const interval = Math.min(settings.pollInterval, settings.takeoverAfter / 4, MAX_TICK_INTERVAL);
    this.ticker = new Ticker(
      () => this.tick(),
      interval,
      () => this.writer.isBusy,
    );
    this.opened = this.open();
    this.opened.catch(noop);
  }

  get isOpen(): boolean {
    return this.identity !== undefined;
  }

  get writableDatabase(): string | undefined {
    return this.groups.subscriber.isUpToDate ? this.identity : undefined;
  }

  ready(): Promise<void> {
    return this.ticker.keepAliveDuring(async () => {
      await this.opened;
      if (this.groups.subscriber.isUpToDate) return;
      await this.groups.subscriber.subscribe().catch((error: unknown) => {
        throw toTransportError('Cannot create a group in', error);
      });
    });
  }

  /** Rejects if a background task has failed, and has not succeeded since. */
  async checkHealth(): Promise<void> {
    await this.opened;
    if (this.health.failure) throw this.health.failure;
  }

  publish(name: string, args: readonly unknown[]): Promise<void> {
    return this.store({ name, args, delay: 0 });
  }

  check(name: string, args: readonly unknown[]): void {
    checkedSize(name, pack(args), this.settings.maxEventSize);
  }

  join(group: string, selector: string): () => void {
    return this.settings.consume ? this.groups.join(group, selector) : noop;
  }

  standBy(paused: boolean): void {
    this.groups.setPaused(paused);
    this.ticker.setPaused(paused);
  }

  stop(): Promise<void> {
    this.broadcast.stop();
    return this.ticker.keepAliveDuring(() => this.groups.stop());
  }

  close(): Promise<void> {
    this.onClose();
    this.closing ??= this.ticker.keepAliveDuring(() => this.finish());
    return this.closing;
  }

  warn(message: string): void {
    if (this.inbox.warn) this.inbox.warn(message);
    else this.inbox.report(new TransportError(message));
  }

  private store(event: OutgoingEvent): Promise<void> {
    return this.writer.add(event.name, encode(event, this.settings.maxEventSize));
  }

  private async open(): Promise<void> {
    try {
      const identity = await prepareSchema(this.database);
      await this.listener.connect();
      await this.registration.open();
      this.identity = identity;
      this.tick();
    } catch (error) {
      this.hasFailed = true;
      await this.releaseResources();
      throw error instanceof TransportError ? error : toTransportError('Cannot use', error);
    }
  }

  private noteWork({ groupIds, hasDelayed }: NewWork): void {
    this.groups.noteNewEvents(groupIds);
    this.broadcast.noteNewEvents();
    if (hasDelayed) this.delayedEvents.wake();
  }

  private tick(): void {
    this.groups.tick();
    this.noteWork(ANY_WORK);
    this.notifier.tick();
    this.listener.tick();
    this.registration.tick();
  }

  private async finish(): Promise<void> {
    await this.stop();
    await this.opened.catch(noop);
    // Wait one turn of the event loop, so that the outcomes of handlers that have just finished are
    // recorded before the group reader closes.
    await nextTurn();
    await this.writer.drained();
    await this.delayedEvents.stop();
    const parts = [this.groups, this.broadcast, this.notifier, this.registration];
    await Promise.all(
      parts.map((part) =>
        part.close().catch((error: unknown) => this.health.recordFailure(part, error)),
      ),
    );
    if (!this.hasFailed) await this.releaseResources();
  }

  private async releaseResources(): Promise<void> {
    await this.listener.close();
    await this.database.close();
    this.ticker.stop();
  }
}
