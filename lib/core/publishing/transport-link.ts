import type { Name } from '../common/envelope.js';
import { InvalidArgumentError } from '../common/errors.js';
import { outboxOf } from '../contracts/outbox.js';
import type { Subscription } from '../listeners/subscription.js';
import { escapeText } from '../support/text.js';
import type { SubscriptionChange } from '../observing/bus-hooks.js';
import type { BusStatus } from '../contracts/bus-status.js';
import type { Transport, TransportConnection, TransportInbox } from '../contracts/transport.js';

interface Membership {
  readonly group: string;
  readonly selector: string;
  members: number;
  leave?: (() => void) | undefined;
}

/** Manages a bus's connection to its transport, and the consumer groups that the bus has joined. */
export class TransportLink {
  /** `undefined` if the bus has no transport, or has disconnected. */
  connection: TransportConnection | undefined = undefined;
  /**
   * An entry for each pair of consumer group and selector that has listeners, with the number of
   * listeners.
   */
  private readonly memberships = new Map<string, Membership>();
  private isPaused = false;
  private readyIsAwaited = false;

  constructor(
    private readonly transport: Transport | undefined,
    private readonly inbox: TransportInbox,
    private readonly status: BusStatus,
  ) {}

  get isRemote(): boolean {
    return this.transport !== undefined;
  }

  connect(): void {
    if (this.transport === undefined || this.connection !== undefined) return;
    const connection = this.transport.open(this.inbox);
    this.connection = connection;
    connection.standBy?.(this.isPaused);
    for (const entry of this.memberships.values()) {
      entry.leave = connection.join(entry.group, entry.selector);
    }
    connection.ready().catch((error: unknown) => {
      // Report a connection error only if nothing else will. The error reaches any caller of
      // `ready()`, and an app in the `building` state calls `ready()` later, when it binds its
      // handlers.
      const { state } = this.status;
      if (!this.readyIsAwaited && state !== 'building' && state !== 'closed')
        this.inbox.report(error);
    });
  }

  async ready(): Promise<void> {
    this.readyIsAwaited = true;
    await this.connection?.ready();
  }

  /** Throws if the listener needs an order by key that the transport cannot keep. */
  checkListener({ options, handler }: Subscription): void {
    if (options.group === undefined || options.key === undefined) return;
    if (this.connection === undefined || outboxOf(this.connection)) return;
    throw new InvalidArgumentError(
      `${escapeText(handler)} has both "group" and "key", which could not hold across a group's ` +
        'replicas with this transport. Remove one of them, or use postgresOutbox().',
    );
  }

  setPaused(on: boolean): void {
    this.isPaused = on;
    this.connection?.standBy?.(on);
  }

  /**
   * Joins a consumer group when its first listener subscribes, and leaves when its last listener
   * unsubscribes.
   */
  updateMembership(change: SubscriptionChange, group: string, selector: Name): void {
    if (!this.isRemote || typeof selector !== 'string') return;
    const key = JSON.stringify([group, selector]);
    if (change === 'unsubscribe' && !this.memberships.has(key)) return;
    const membership = this.memberships.get(key) ?? { group, selector, members: 0 };
    if (membership.members === 0) membership.leave = this.connection?.join(group, selector);
    membership.members += change === 'subscribe' ? 1 : -1;
    this.memberships.set(key, membership);
    if (membership.members > 0) return;
    this.memberships.delete(key);
    membership.leave?.();
  }

  async stop(): Promise<void> {
    await this.connection?.stop();
  }

  async disconnect(): Promise<void> {
    const { connection } = this;
    this.connection = undefined;
    await connection?.close();
  }
}
