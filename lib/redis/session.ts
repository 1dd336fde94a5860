import { randomUUID } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { type TransportConnection, TransportError, type TransportEvent } from '../core/index.js';
import type { BusInbox } from '../core/internal.js';
import { nextTurn, noop, quote } from '../core/shared.js';
import { Ticker } from '../transport/ticker.js';
import { BLOCK_FOR, BroadcastReader } from './reading/broadcast-reader.js';
import { Connection } from './connection/connection.js';
import type { SessionContext } from './connection/session-context.js';
import { encode } from './format/format.js';
import { GroupReader } from './reading/group-reader.js';
import { ConsumerGroup } from './reading/consumer-group.js';
import type { Settings } from './connection/options.js';
import { StreamWriter } from './writing/stream-writer.js';
import { StreamMaintenance } from './writing/stream-maintenance.js';

/**
 * Connects one bus to Redis, with one connection for reading the stream and another for all other
 * commands.
 */
export class TransportSession implements TransportConnection, SessionContext {
  readonly storedEventTerm = 'stream entry';
  readonly consumer = randomUUID();
  readonly commands: Connection;
  private readonly stream: Connection;
  private readonly writer: StreamWriter;
  private readonly broadcast: BroadcastReader;
  private readonly groups: GroupReader;
  private readonly trimmer = new StreamMaintenance(this);
  private readonly pending = new Set<Promise<unknown>>();
  /**
   * Resolves, once connected, with the id of the last entry that was added before this session
   * began.
   */
  private readonly opened: Promise<string>;
  /** Whether the first attempt to connect has failed. A failed session never tries again. */
  hasFailed = false;
  private isOpen = false;
  /** Drives heartbeats and trimming. */
  private readonly ticker: Ticker;
  private cursorAtTick = '';
  private lastReportedFailure: string | undefined;
  private isOutage = false;
  /** For each connection, the error of the last failed read. Cleared when a read succeeds. */
  private readonly readFailures = new Map<Connection, TransportError>();
  private closing: Promise<void> | undefined;

  constructor(
    readonly settings: Settings,
    readonly inbox: BusInbox,
    private readonly onClose: () => void,
  ) {
    this.stream = this.connect(BLOCK_FOR);
    this.commands = this.connect(0);
    this.writer = new StreamWriter(this);
    this.groups = new GroupReader(this);
    this.broadcast = new BroadcastReader(this, this.stream, (name) =>
      this.groups.noteNewEntry(name),
    );
    // Send at least four heartbeats within `takeoverAfter`.
    const interval = Math.min(1000, settings.takeoverAfter / 4);
    this.ticker = new Ticker(
      () => this.tick(),
      interval,
      () => this.writer.isBusy,
    );
    this.opened = this.open();
    this.opened.catch(noop);
  }

  get isReady(): boolean {
    return this.isOpen && this.commands.isReady && this.groups.isCreated;
  }

  ready(): Promise<void> {
    const { commands, settings } = this;
    return this.ticker.keepAliveDuring(async () => {
      await this.opened;
      if (!(await commands.whenReady(settings.timeout))) {
        throw commands.failure('Cannot reach', undefined, `Gave up after ${settings.timeout} ms.`);
      }
      await this.groups.create().catch((error: unknown) => {
        throw commands.failure('Cannot create a group in', error);
      });
    });
  }

  /**
   * Rejects unless the bus can publish and read. Waits up to `timeout` for a lost connection to
   * recover.
   */
  checkHealth(): Promise<void> {
    return this.ticker.keepAliveDuring(async () => {
      await this.opened;
      const check = async (connection: Connection): Promise<void> => {
        if ((await connection.whenReady(this.settings.timeout)) || this.closing) return;
        throw connection.failure(`The bus ${quote(this.inbox.bus)} cannot reach`, undefined);
      };
      await Promise.all([check(this.commands), check(this.stream)]);
      const [failure] = this.readFailures.values();
      if (failure !== undefined) throw failure;
    });
  }

  publish(name: string, args: readonly unknown[]): Promise<void> {
    return this.writer.add(encode(name, args, this.settings.maxEventSize));
  }

  publishWith(
    details: Partial<TransportEvent>,
    name: string,
    args: readonly unknown[],
  ): Promise<void> {
    return this.writer.add(encode(name, args, this.settings.maxEventSize, details));
  }

  check(name: string, args: readonly unknown[]): void {
    encode(name, args, this.settings.maxEventSize);
  }

  join(group: string, selector: string): () => void {
    if (!this.settings.consume) return noop;
    const startId = this.inbox.starting ? this.opened : undefined;
    return this.groups.join(new ConsumerGroup(this, group, selector, startId));
  }

  standBy(paused: boolean): void {
    this.groups.setPaused(paused);
    this.ticker.setPaused(paused);
  }

  stop(): Promise<void> {
    return this.ticker.keepAliveDuring(async () => {
      this.broadcast.stop();
      await this.groups.stop();
    });
  }

  close(): Promise<void> {
    this.onClose();
    return (this.closing ??= this.ticker.keepAliveDuring(() => this.finish()));
  }

  busyChanged(): void {
    this.ticker.updateKeepAlive();
  }

  reportFailure(error: unknown, connection = this.commands): void {
    if (!connection.isReady) return;
    const failure = connection.failure('A command failed on', error);
    if (failure.message !== this.lastReportedFailure) this.inbox.report(failure);
    this.lastReportedFailure = failure.message;
  }

  readFailed(error: unknown, connection: Connection): void {
    if (connection.isReady)
      this.readFailures.set(connection, connection.failure('Cannot read from', error));
    this.reportFailure(error, connection);
  }

  readSucceeded(connection: Connection): void {
    this.readFailures.delete(connection);
  }

  warn(message: string): void {
    if (this.inbox.warn) this.inbox.warn(message);
    else this.inbox.report(new TransportError(message));
  }

  runInBackground(work: Promise<unknown>): void {
    const tracked: Promise<unknown> = work.then(
      () => this.pending.delete(tracked),
      (error: unknown) => {
        this.pending.delete(tracked);
        this.reportFailure(error);
      },
    );
    this.pending.add(tracked);
  }

  private connect(blockFor: number): Connection {
    const connection: Connection = new Connection(this.settings, this.inbox.bus, {
      blockFor,
      onReady: () => {
        this.lastReportedFailure = undefined;
        this.readFailures.delete(connection);
        if (connection === this.commands) this.tick();
        if (this.commands.isReady && this.stream.isReady) this.isOutage = false;
      },
      onLost: () => {
        if (this.isOutage || !this.isOpen || this.closing) return;
        this.isOutage = true;
        this.inbox.report(connection.failure('Lost the connection to', undefined, 'Reconnecting.'));
      },
      // When one connection finds that the server is a replica, reconnect the other connection too.
      onDemoted: () => (connection === this.stream ? this.commands : this.stream).reconnect(),
    });
    return connection;
  }

  private async open(): Promise<string> {
    const since = performance.now();
    const { commands, stream } = this;
    try {
      await Promise.all([commands.open(), stream.open()]);
      await this.broadcast.start(performance.now() - since);
      this.isOpen = true;
      this.tick();
      return this.broadcast.cursor;
    } catch (error) {
      this.hasFailed = true;
      const failure = error instanceof TransportError ? error : stream.failure('Cannot use', error);
      await Promise.all([commands.close(), stream.close()]);
      this.ticker.stop();
      throw failure;
    }
  }

  private tick(): void {
    if (!this.isOpen || !this.commands.isReady) return;
    const { cursor } = this.broadcast;
    this.groups.tick(cursor === this.cursorAtTick);
    this.cursorAtTick = cursor;
    this.writer.tick();
    // Trim only after the app has started and its consumer groups exist. Until then, Redis has no
    // record of which entries the app still needs.
    if (!this.inbox.starting && this.groups.isCreated) this.runInBackground(this.trimmer.tick());
  }

  private async finish(): Promise<void> {
    await this.stop();
    await this.opened.catch(noop);
    await this.broadcast.close();
    // Wait one turn of the event loop, so that handlers that have just finished are queued for
    // acknowledgement before the group reader closes.
    await nextTurn();
    await this.writer.drained();
    await this.groups.close();
    await Promise.all(this.pending);
    await this.commands.close();
    this.ticker.stop();
  }
}
