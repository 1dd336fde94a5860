import { BufferOverflowError } from '../core/index.js';
import { quote } from '../core/shared.js';
import { afterMicrotasks, Alarm } from './alarm.js';
import type { Argument } from './connection.js';
import type { Context } from './context.js';
import type { Encoded } from './format.js';
import { RecentWrites } from './recent-writes.js';
import { ADD } from './scripts/stream.js';

/** The bounds on what has been published and not yet stored. */
const MAX_EVENTS = 100_000;
const MAX_BYTES = 256 * 1024 * 1024;

/** Small enough that Redis works on one batch while the next is being written. */
const BATCH_EVENTS = 128;
const BATCH_BYTES = 1024 * 1024;

interface Letter {
  readonly event: Encoded;
  resolve(): void;
  reject(error: unknown): void;
}

/** What a writer needs of its session. */
interface Gate {
  /** Whether events may be sent now. */
  readonly isReady: boolean;
  /** Resolves when they may, and rejects in bounded time if not. */
  ready(): Promise<void>;
  /** Events have begun, or ceased, to wait for Redis. */
  busyChanged(): void;
}

/** Sends published events in order, those of one tick in few round trips. */
export class StreamWriter {
  private queue: Letter[] = [];
  private flushing: Promise<void> | undefined;
  private events = 0;
  private bytes = 0;
  private readonly emptied = new Alarm();
  private readonly recent: RecentWrites | undefined;
  /** The connection on which the recent writes were last known to be stored. */
  private checkedEpoch = 1;
  private hasWarned = false;

  constructor(private readonly context: Context & Gate) {
    this.recent = context.commands.followsFailover ? new RecentWrites() : undefined;
  }

  get isBusy(): boolean {
    return this.events > 0;
  }

  add(event: Encoded): Promise<void> {
    if (this.events >= MAX_EVENTS || this.bytes >= MAX_BYTES) {
      throw new BufferOverflowError(
        `Cannot publish ${quote(event.name)}: ${this.events} events (${this.bytes} bytes) are already ` +
          'waiting for Redis. Await publish() before publishing more.',
      );
    }
    if (this.events++ === 0) this.context.busyChanged();
    this.bytes += event.size;
    this.flushing ??= this.flush();
    return new Promise((resolve, reject) => this.queue.push({ event, resolve, reject }));
  }

  /** After a failover, what was lost is restored even if nothing more is published. */
  tick(): void {
    this.recent?.expire();
    if (this.mayHaveLost) this.flushing ??= this.flush();
  }

  /** Resolves when every event has been stored or refused. */
  async drained(): Promise<void> {
    await this.flushing;
    while (this.isBusy) await this.emptied.sleep();
  }

  private get mayHaveLost(): boolean {
    return this.recent !== undefined && this.checkedEpoch !== this.context.commands.epoch;
  }

  private async flush(): Promise<void> {
    await afterMicrotasks();
    const isClear = this.context.isReady && !this.mayHaveLost;
    const failure = isClear ? undefined : await this.prepare().catch((error: unknown) => error);
    const letters = this.queue;
    this.queue = [];
    this.flushing = undefined;
    if (failure !== undefined) return letters.forEach((letter) => this.settle(letter, failure));
    let batch: Letter[] = [];
    let bytes = 0;
    for (const letter of letters) {
      batch.push(letter);
      bytes += letter.event.size;
      if (batch.length < BATCH_EVENTS && bytes < BATCH_BYTES) continue;
      void this.send(batch);
      batch = [];
      bytes = 0;
    }
    if (batch.length > 0) void this.send(batch);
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
      // A failover can cut a connection that has only just found the new primary.
      if (!commands.isReady && tries > 1) return this.prepare(tries - 1);
      this.context.trouble(error);
      throw commands.failure('Cannot restore the events of a failover to', error);
    }
  }

  private async send(letters: readonly Letter[]): Promise<void> {
    try {
      await this.store(letters.map(({ event }) => event));
      for (const letter of letters) this.settle(letter, undefined);
    } catch (error) {
      const doubt =
        (error as Error).name === 'ReplyError' ? '' : 'It may have been stored all the same.';
      for (const letter of letters) {
        const action = `Cannot publish ${quote(letter.event.name)} to`;
        this.settle(letter, this.context.commands.failure(action, error, doubt));
      }
    }
  }

  private async store(events: readonly Encoded[]): Promise<void> {
    const args: Argument[] = [];
    for (const { name, data, more } of events) {
      args.push(name, data, more ? JSON.stringify(Object.entries(more).flat()) : '');
    }
    const [givenUp, ids] = await this.context.commands.runInOrder<[number, Buffer]>(ADD, args);
    this.recent?.add(events, ids.toString().split(' '));
    if (givenUp === 0 || this.hasWarned) return;
    this.hasWarned = true;
    this.context.warn(
      `Redis is out of memory, so the ${givenUp} oldest events, which every group has handled, ` +
        'were dropped to make room. Lower "maxLength", or raise "maxmemory". This is said once.',
    );
  }

  private settle(letter: Letter, failure: unknown): void {
    this.bytes -= letter.event.size;
    if (failure === undefined) letter.resolve();
    else letter.reject(failure);
    if (--this.events > 0) return;
    this.emptied.ring();
    this.context.busyChanged();
  }
}
