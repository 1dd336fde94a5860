import { performance } from 'node:perf_hooks';
import { TransportError } from '../core/index.js';
import { isError, quote } from '../core/shared.js';
import type { Context } from './context.js';
import { bury, type CauseOfDeath } from './dead-letters.js';
import { consumerGroupOf, Entry, type RawEntry } from './format.js';

/** An entry that this instance holds. */
export interface Job {
  readonly entry: Entry;
  readonly attempt: number;
  /** The handler that failed at the last attempt. */
  readonly handler: string | undefined;
}

type Claimed = [id: Buffer, attempt: number, handler: Buffer, fields: Buffer[]];

/** This instance's side of one consumer group: one name or pattern of one group. */
export class Lane {
  readonly name: string;
  /** Where the consumer group started. Known once it exists. */
  start: string | undefined;
  /** Whether to look for new entries, and for those to retry or take over. */
  hasNew = true;
  hasOverdue = true;
  /** The entries in this instance's hands, until Redis has been told how each ended. */
  readonly held = new Set<string>();
  private finished: Job[] = [];
  private readonly joinedAt = performance.now();

  /** @param cursor Where to start the consumer group if it is missing. By default, now. */
  constructor(
    private readonly context: Context,
    readonly group: string,
    readonly selector: string,
    private cursor: Promise<string> | string = '',
  ) {
    this.name = consumerGroupOf(group, selector);
  }

  async create(): Promise<void> {
    const cursor = await this.cursor;
    const age = performance.now() - this.joinedAt;
    const ids = await this.context.commands.run<Buffer[]>('join', [this.name, cursor, age]);
    [this.start, this.cursor] = ids.map(String) as [string, string];
  }

  /** Takes up to `count` entries: overdue ones first. */
  async take(count: number): Promise<Job[]> {
    try {
      const jobs = await (this.hasOverdue ? this.claim(count) : this.read(count));
      const fresh = jobs.filter(({ entry }) => !this.held.has(entry.streamId));
      for (const { entry } of fresh) this.held.add(entry.streamId);
      return fresh;
    } catch (error) {
      // The consumer group is gone, with Redis's data or by hand. It is created again.
      if (isError(error) && error.message.includes('NOGROUP')) this.start = undefined;
      throw error;
    }
  }

  /** Notes a job as done. `flush` tells Redis. */
  acknowledge(job: Job): void {
    this.finished.push(job);
  }

  async flush(): Promise<void> {
    const { client, keys } = this.context.commands;
    const jobs = this.finished;
    if (jobs.length === 0) return;
    this.finished = [];
    const ids = jobs.map(({ entry }) => entry.streamId);
    const retried = jobs
      .filter(({ handler }) => handler)
      .map(({ entry }) => this.name + entry.streamId);
    try {
      await Promise.all([
        client.call('XACK', [keys.events, this.name, ...ids]),
        retried.length > 0 && client.call('HDEL', [keys.failed, ...retried]),
      ]);
      for (const id of ids) this.held.delete(id);
    } catch (error) {
      this.finished = jobs.concat(this.finished);
      throw error;
    }
  }

  /** Shows that this instance is alive, so that no other takes over what it holds. */
  async renew(): Promise<void> {
    const { commands, consumer } = this.context;
    if (this.held.size > 0) await commands.run('renew', [this.name, consumer, ...this.held]);
  }

  /** Leaves a job to be taken again in `delay` ms, by any instance, as attempt `attempts` + 1. */
  async handBack({ entry }: Job, delay: number, attempts: number, handler = ''): Promise<void> {
    const { commands, consumer, settings } = this.context;
    const idle = settings.takeoverAfter - delay;
    this.held.delete(entry.streamId);
    await commands.run('handBack', [this.name, consumer, entry.streamId, idle, attempts, handler]);
  }

  /** If this fails the entry stays pending, and whoever takes it over sets it aside. */
  async setAside({ entry }: Job, cause: CauseOfDeath): Promise<void> {
    this.held.delete(entry.streamId);
    await bury(this.context.commands, this.name, entry, cause);
  }

  private async read(count: number): Promise<Job[]> {
    const { commands, consumer } = this.context;
    this.hasNew = false;
    const reply = await commands.client.xreadgroupBuffer(
      'GROUP',
      this.name,
      consumer,
      'COUNT',
      count,
      'STREAMS',
      commands.keys.events,
      '>',
    );
    const entries = (reply?.[0]?.[1] ?? []) as RawEntry[];
    const jobs = entries.map((raw) => ({ entry: new Entry(raw), attempt: 1, handler: undefined }));
    this.hasNew ||= jobs.length === count;
    this.cursor = jobs.at(-1)?.entry.streamId ?? this.cursor;
    return jobs;
  }

  private async claim(count: number): Promise<Job[]> {
    const { commands, consumer, settings, inbox } = this.context;
    this.hasOverdue = false;
    const claimed = await commands.run<Claimed[]>('claim', [
      this.name,
      consumer,
      settings.takeoverAfter,
      count,
    ]);
    this.hasOverdue ||= claimed.length === count;
    return claimed.flatMap(([id, attempt, handler, fields]) => {
      const entry = new Entry([id, fields]);
      if (fields.length > 0) return { entry, attempt, handler: handler.toString() || undefined };
      const message =
        `The stream entry ${entry.id} was deleted before the group ${quote(this.group)} had ` +
        'handled it. Do not use XTRIM or XDEL on the stream: it trims itself.';
      inbox.report(new TransportError(message), entry.label);
      return [];
    });
  }
}
