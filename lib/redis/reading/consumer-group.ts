import { performance } from 'node:perf_hooks';
import { isPattern } from '../../core/shared.js';
import type { DeadLetterReason } from '../../transport/dead-letters.js';
import type { ClaimedEvent } from '../../transport/group-runner.js';
import type { SessionContext } from '../connection/session-context.js';
import { moveToDeadLetters, fieldsOfCopy } from '../operations/dead-letters.js';
import { consumerGroupOf, type StreamEntry } from '../format/format.js';
import {
  DELAY_RETRY,
  RELEASE_FOR_RETRY,
  CREATE_CONSUMER_GROUP,
  RENEW_LEASES,
} from '../scripts/consumer-groups.js';

/** A stream entry that this instance has claimed for a consumer group. */
export interface Job extends ClaimedEvent {
  readonly consumerGroup: ConsumerGroup;
  readonly entry: StreamEntry;
}

/**
 * Represents one Redis consumer group in this instance. A handler group has one consumer group for
 * each event name or pattern that it listens to.
 */
export class ConsumerGroup {
  readonly name: string;
  /** This consumer group, in the form that the `ACK_AND_FETCH` script takes. */
  readonly spec: readonly [name: string, selector: string, isPattern: 0 | 1];
  /**
   * The ids of the entries that this instance has claimed, and has not yet acknowledged, scheduled
   * for a retry or dead-lettered.
   */
  readonly claimedIds = new Set<string>();
  private readonly joinedAt = performance.now();

  /** @param startId Where to start the consumer group if it does not exist. Default: now. */
  constructor(
    private readonly context: SessionContext,
    readonly group: string,
    readonly selector: string,
    public startId: Promise<string> | string = '',
  ) {
    this.name = consumerGroupOf(group, selector);
    // Round-trip the selector through UTF-8, so that it matches the event names stored in Redis, in
    // which any lone surrogate has become U+FFFD.
    this.spec = [this.name, Buffer.from(selector).toString(), isPattern(selector) ? 1 : 0];
  }

  /**
   * Whether this consumer group should process an entry. A malformed entry without an event name is
   * accepted, so that it becomes a dead letter instead of being skipped.
   */
  owns({ name, recipient }: StreamEntry): boolean {
    if (recipient !== undefined && recipient !== this.name) return false;
    return name === undefined || this.context.inbox.matches(this.spec[1], name);
  }

  async create(): Promise<void> {
    const startId = await this.startId;
    const age = performance.now() - this.joinedAt;
    this.startId = String(
      await this.context.commands.runScript(CREATE_CONSUMER_GROUP, [this.name, startId, age]),
    );
  }

  /**
   * Resets the idle time of the entries that this instance has claimed, so that other instances do
   * not reclaim the entries as abandoned.
   */
  async renewLeases(): Promise<void> {
    const { commands, consumer } = this.context;
    await commands.runScript(RENEW_LEASES, [this.name, consumer, ...this.claimedIds]);
  }

  /**
   * Schedules a retry: gives up this instance's claim on the job, so that any instance can claim
   * the job after `delay` ms. `attempts` is the number of attempts made so far.
   */
  async releaseForRetry(
    { entry }: Job,
    delay: number,
    attempts: number,
    handler = '',
  ): Promise<void> {
    const { commands, consumer, settings } = this.context;
    const which = [this.name, consumer, entry.streamId];
    this.claimedIds.delete(entry.streamId);
    if (delay <= settings.takeoverAfter) {
      await commands.runScript(RELEASE_FOR_RETRY, [
        ...which,
        settings.takeoverAfter - delay,
        attempts,
        handler,
      ]);
    } else {
      await commands.runScript(DELAY_RETRY, [
        ...which,
        delay,
        ...fieldsOfCopy(this.name, entry, attempts, handler),
      ]);
    }
  }

  /**
   * Moves a job to the dead-letter stream. If the command fails, the entry stays pending in Redis
   * until an instance reclaims it after `takeoverAfter` ms.
   */
  async deadLetter({ entry }: Job, cause: DeadLetterReason): Promise<void> {
    this.claimedIds.delete(entry.streamId);
    await moveToDeadLetters(this.context.commands, this.name, entry, cause);
  }
}
