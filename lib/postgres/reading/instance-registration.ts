import { randomUUID } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { TransportError } from '../../core/index.js';
import { quote } from '../../core/shared.js';
import { BackgroundLoop } from '../connection/background-loop.js';
import { heartbeatIntervalOf } from '../connection/options.js';
import type { SessionContext } from '../connection/session-context.js';
import { fromStoredText } from '../format/stored-text.js';
import { INSTANCE_LIFETIME_MINUTES } from '../sql/instances.js';
import { UNATTENDED_MINUTES } from '../sql/subscriptions.js';
import type { Subscriber } from './subscriber.js';

/**
 * Keeps this instance registered, so that publishers store a copy of each event for it, and cleans
 * up after the instances that have died.
 */
export class InstanceRegistration {
  /**
   * The id of a second registration, which exists while the app starts and which nothing reads. A
   * group that the app subscribes for the first time gets the events that have collected there.
   */
  private startupBuffer: string | undefined;
  private readonly loop: BackgroundLoop;
  private heartbeatAt = performance.now();
  private hasOrphanedBroadcasts = false;
  private readonly warnings = new Set<string>();

  constructor(
    private readonly context: SessionContext,
    private readonly subscriber: Subscriber,
  ) {
    this.loop = new BackgroundLoop(context, () => this.step());
  }

  async open(): Promise<void> {
    if (this.context.inbox.starting && this.context.settings.consume) {
      this.startupBuffer = randomUUID();
      await this.register(this.startupBuffer);
    }
    await this.register(this.context.instance);
  }

  tick(): void {
    this.loop.wake();
  }

  async close(): Promise<void> {
    await this.loop.stop();
    if (!this.context.isOpen) return;
    await this.remove([this.context.instance, this.startupBuffer ?? []].flat());
  }

  private async step(): Promise<number | undefined> {
    const { inbox, settings } = this.context;
    if (this.startupBuffer !== undefined && !inbox.starting && this.subscriber.isUpToDate) {
      await this.remove([this.startupBuffer]);
      this.startupBuffer = undefined;
    }
    const interval = heartbeatIntervalOf(settings);
    const sinceHeartbeat = performance.now() - this.heartbeatAt;
    if (sinceHeartbeat >= interval) {
      await this.sendHeartbeat();
      // After an outage, every instance looks dead. Leave the others one interval to reconnect.
      const wasConnected = sinceHeartbeat < 2 * interval;
      await this.remove([], wasConnected);
    } else if (this.hasOrphanedBroadcasts) {
      await this.remove([]);
    }
    return this.hasOrphanedBroadcasts ? 0 : undefined;
  }

  private async sendHeartbeat(): Promise<void> {
    const { inbox, instance } = this.context;
    if (!(await this.register(instance))) {
      inbox.report(
        new TransportError(
          `This instance was cut off from PostgreSQL for over ${INSTANCE_LIFETIME_MINUTES} minutes, so ` +
            'its listeners outside groups have missed events. Use a group for events that must not be missed.',
        ),
      );
    }
    await this.subscriber.subscribe();
    await this.warnOfUnattendedGroups();
    this.heartbeatAt = performance.now();
  }

  private async warnOfUnattendedGroups(): Promise<void> {
    type Reply = { group: string; selector: string }[];
    for (const { group, selector } of await this.context.database.call<Reply>(
      'find_unattended',
      {},
    )) {
      const warning =
        `The group ${quote(fromStoredText(group))} has a backlog of ${quote(fromStoredText(selector))}, ` +
        `and no instance has had its handler for ${UNATTENDED_MINUTES} minutes. Those events may hold up ` +
        'their keys. Start an instance or, if the handler is no longer used, remove it with ' +
        'transport.retire().';
      if (!this.warnings.has(warning)) this.context.warn(warning);
      this.warnings.add(warning);
    }
  }

  /** Resolves with whether the id was still registered. */
  private register(id: string): Promise<boolean> {
    const request = { instance: id, isStartupBuffer: id === this.startupBuffer };
    return this.context.database.call('register_instance', request);
  }

  private async remove(instances: string[], removeExpired = false): Promise<void> {
    this.hasOrphanedBroadcasts = await this.context.database.call('remove_instances', {
      instances,
      removeExpired,
    });
  }
}
