import { performance } from 'node:perf_hooks';
import { isPattern } from '../../core/shared.js';
import type { Context } from '../connection/context.js';
import { bury, type CauseOfDeath, fieldsFor } from '../operations/dead-letters.js';
import { consumerGroupOf, type Entry } from '../format/format.js';
import { DELAY, HAND_BACK, JOIN, RENEW } from '../scripts/lanes.js';

/** An entry that this instance holds. */
export interface Job {
  readonly lane: Lane;
  readonly entry: Entry;
  readonly attempt: number;
  /** The handler that failed at the last attempt. */
  readonly handler: string | undefined;
}

/** This instance's side of one consumer group: one name or pattern of one group. */
export class Lane {
  readonly name: string;
  /** How the exchange script is told of it. */
  readonly spec: readonly [name: string, selector: string, isPattern: 0 | 1];
  /** The entries in this instance's hands, until Redis has been told how each ended. */
  readonly held = new Set<string>();
  private readonly joinedAt = performance.now();

  /** @param mark Where to start the consumer group if it is missing. By default, now. */
  constructor(
    private readonly context: Context,
    readonly group: string,
    readonly selector: string,
    public mark: Promise<string> | string = '',
  ) {
    this.name = consumerGroupOf(group, selector);
    // As Redis holds names: in UTF-8, which has no lone surrogates.
    this.spec = [this.name, Buffer.from(selector).toString(), isPattern(selector) ? 1 : 0];
  }

  /** Whether an entry is for this lane. One without a name is, so that it is set aside. */
  owns({ name, recipient }: Entry): boolean {
    if (recipient !== undefined && recipient !== this.name) return false;
    return name === undefined || this.context.inbox.matches(this.spec[1], name);
  }

  async create(): Promise<void> {
    const mark = await this.mark;
    const age = performance.now() - this.joinedAt;
    this.mark = String(await this.context.commands.run(JOIN, [this.name, mark, age]));
  }

  /** Shows that this instance is alive, so that no other takes over what it holds. */
  async renew(): Promise<void> {
    const { commands, consumer } = this.context;
    await commands.run(RENEW, [this.name, consumer, ...this.held]);
  }

  /** Leaves a job to be taken again in `delay` ms, by any instance, as attempt `attempts` + 1. */
  async handBack({ entry }: Job, delay: number, attempts: number, handler = ''): Promise<void> {
    const { commands, consumer, settings } = this.context;
    const which = [this.name, consumer, entry.streamId];
    this.held.delete(entry.streamId);
    if (delay <= settings.takeoverAfter) {
      await commands.run(HAND_BACK, [...which, settings.takeoverAfter - delay, attempts, handler]);
    } else {
      await commands.run(DELAY, [
        ...which,
        delay,
        ...fieldsFor(this.name, entry, attempts, handler),
      ]);
    }
  }

  /** If this fails the entry stays pending, and whoever takes it over sets it aside. */
  async setAside({ entry }: Job, cause: CauseOfDeath): Promise<void> {
    this.held.delete(entry.streamId);
    await bury(this.context.commands, this.name, entry, cause);
  }
}
