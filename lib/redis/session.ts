import { randomUUID } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { clearInterval, setInterval } from 'node:timers';
import { setImmediate } from 'node:timers/promises';
import { type TransportConnection, TransportError, type TransportInbox } from '../core/index.js';
import { check, COUNT, noop, quote } from '../core/shared.js';
import { BLOCK_FOR, BroadcastReader } from './broadcast-reader.js';
import { Connection } from './connection.js';
import type { Context } from './context.js';
import { GroupReader } from './group-reader.js';
import { Lane } from './lane.js';
import type { Settings } from './options.js';
import { StreamWriter } from './stream-writer.js';

/** One bus on Redis: a connection that follows the stream, and one for all other commands. */
export class Session implements TransportConnection, Context {
  readonly consumer = randomUUID();
  readonly commands: Connection;
  private readonly writer: StreamWriter;
  private readonly broadcast: BroadcastReader;
  private readonly groups = new Map<string, GroupReader>();
  private readonly pending = new Set<Promise<unknown>>();
  /** Resolves, once connected, with the id of the last entry from before this instance. */
  private readonly opened: Promise<string>;
  private ticker: NodeJS.Timeout | undefined;
  private lastTrouble: string | undefined;
  private stopped = false;
  private closing: Promise<void> | undefined;

  constructor(
    readonly settings: Settings,
    readonly inbox: TransportInbox,
  ) {
    const stream = new Connection(settings, inbox.bus, BLOCK_FOR);
    this.commands = new Connection(settings, inbox.bus);
    this.writer = new StreamWriter(this.commands, settings, () => this.ready());
    this.broadcast = new BroadcastReader(this, stream, () => {
      for (const reader of this.groups.values()) reader.wake();
    });
    this.opened = this.open(stream);
    this.opened.catch(noop);
  }

  async ready(): Promise<void> {
    const { commands, settings } = this;
    await this.opened;
    if (!(await commands.whenReady(settings.timeout))) {
      throw commands.failure('Cannot reach', undefined, `Gave up after ${settings.timeout} ms.`);
    }
    for (const reader of this.groups.values()) {
      if (reader.isCreated) continue;
      await reader.create().catch((error: unknown) => {
        throw commands.failure('Cannot create a group in', error);
      });
    }
  }

  publish(name: string, args: readonly unknown[]): Promise<void> {
    return this.writer.add(name, args);
  }

  join(group: string, selector: string): () => void {
    if (this.stopped) return noop;
    const reader = this.groups.get(group) ?? new GroupReader(this, this.concurrencyOf(group));
    const lane = new Lane(this, group, selector, this.inbox.starting ? this.opened : undefined);
    this.groups.set(group, reader);
    reader.add(lane);
    return () => reader.remove(lane);
  }

  async stop(): Promise<void> {
    this.stopped = true;
    await this.opened.catch(noop);
    const readers = [this.broadcast, ...this.groups.values()];
    await Promise.all(readers.map((reader) => reader.stop()));
  }

  close(): Promise<void> {
    return (this.closing ??= this.finish());
  }

  trouble(error: unknown, connection = this.commands): void {
    if (this.closing && !connection.isReady) return;
    const failure = connection.isReady
      ? connection.failure('A command failed on', error)
      : connection.failure('Lost the connection to', undefined, 'Reconnecting.');
    const kind = connection.isReady ? failure.message : 'outage';
    if (kind !== this.lastTrouble) this.inbox.report(failure);
    this.lastTrouble = kind;
  }

  background(work: Promise<unknown>): void {
    const tracked: Promise<unknown> = work.then(
      () => this.pending.delete(tracked),
      (error: unknown) => {
        this.pending.delete(tracked);
        this.trouble(error);
      },
    );
    this.pending.add(tracked);
  }

  private async open(stream: Connection): Promise<string> {
    const since = performance.now();
    try {
      await Promise.all([this.commands.open(), stream.open()]);
      const cursor = await this.broadcast.start(performance.now() - since);
      // Several signs of life fit in the time that others wait for one.
      this.ticker = setInterval(() => this.tick(), Math.min(1000, this.settings.takeoverAfter / 4));
      this.commands.client.on('ready', () => this.tick());
      stream.client.on('ready', () => (this.lastTrouble = undefined));
      this.tick();
      return cursor;
    } catch (error) {
      await Promise.all([this.commands.close(), stream.close()]);
      throw error instanceof TransportError ? error : stream.failure('Cannot use', error);
    }
  }

  private tick(): void {
    if (!this.commands.isReady) return;
    for (const [group, reader] of this.groups) {
      reader.tick();
      if (reader.isEmpty) this.groups.delete(group);
    }
    // Until its groups exist, nothing in Redis says which entries a starting app is owed.
    if (!this.inbox.starting) this.background(this.commands.run('trim', [this.settings.maxLength]));
  }

  private concurrencyOf(group: string): number {
    const { concurrency } = this.settings;
    const limit = typeof concurrency === 'function' ? concurrency(group) : concurrency;
    check(limit, COUNT, `"concurrency" of the group ${quote(group)}`);
    return limit;
  }

  private async finish(): Promise<void> {
    await this.stop();
    clearInterval(this.ticker);
    // The results of the handlers that have just ended are still on their way here.
    await setImmediate();
    await this.writer.drained();
    for (const reader of this.groups.values()) reader.flush();
    await Promise.all(this.pending);
    await this.commands.close();
  }
}
