import type { Args, Name } from '../envelope.js';
import { BusClosedError, InvalidEventError } from '../errors.js';
import type { Change } from '../hooks.js';
import type { Status } from '../lifecycle/status.js';
import type { Activity } from '../listeners/activity.js';
import type { Dispatcher } from '../listeners/dispatcher.js';
import type { Schemas } from '../schemas.js';
import { checkName } from '../selector.js';
import { Outcome } from '../support/outcome.js';
import { quote } from '../support/text.js';
import { copyArguments } from './copy.js';
import type { Inbox } from './inbox.js';
import type { Transport, TransportConnection } from './transport.js';

interface Senders {
  readonly status: Status;
  readonly schemas: Schemas;
  readonly dispatcher: Dispatcher;
  readonly activity: Activity;
}

/** `publish`: through the transport if there is one, and else to this bus alone. */
export class Publisher {
  private connection: TransportConnection | undefined = undefined;
  /** The groups and selectors that have been joined, and how many listeners need each. */
  private readonly memberships = new Map<string, { members: number; leave(): void }>();
  private readyIsAwaited = false;
  private readonly idPrefix = Math.random().toString(36).slice(2);
  private published = 0;

  constructor(
    private readonly parts: Senders,
    private readonly inbox: Inbox,
    private readonly transport: Transport | undefined,
  ) {}

  get isRemote(): boolean {
    return this.transport !== undefined;
  }

  connect(): void {
    const { inbox, parts } = this;
    const connection = (this.connection = this.transport?.open(inbox));
    if (connection === undefined) return;
    connection.ready().catch((error: unknown) => {
      // An app awaits `ready` when it binds its handlers.
      const { state } = parts.status;
      if (!this.readyIsAwaited && state !== 'building' && state !== 'closed') inbox.report(error);
    });
  }

  publish(name: Name, args: Args): Promise<void> {
    const outcome = new Outcome<void>();
    const fail = (error: unknown): Promise<void> =>
      outcome.fail(error, () => this.parts.dispatcher.report(error, 'publish()', name, args));
    try {
      this.send(name, args).then(outcome.resolve, fail);
    } catch (error) {
      void fail(error);
    }
    return outcome.promise;
  }

  /** Keeps the transport's groups in step with the listeners. */
  enrol(change: Change, group: string, selector: Name): void {
    if (this.connection === undefined || typeof selector !== 'string') return;
    const key = JSON.stringify([group, selector]);
    if (change === 'unsubscribe' && !this.memberships.has(key)) return;
    const membership = this.memberships.get(key) ?? {
      members: 0,
      leave: this.connection.join(group, selector),
    };
    membership.members += change === 'subscribe' ? 1 : -1;
    this.memberships.set(key, membership);
    if (membership.members > 0) return;
    this.memberships.delete(key);
    membership.leave();
  }

  async ready(): Promise<void> {
    this.readyIsAwaited = true;
    await this.connection?.ready();
  }

  async stop(): Promise<void> {
    await this.connection?.stop();
  }

  async close(): Promise<void> {
    await this.connection?.close();
  }

  private send(name: Name, given: Args): Promise<void> {
    checkName(name);
    if (typeof name === 'symbol') {
      throw new InvalidEventError(
        `Cannot publish ${quote(name)}: a symbol exists in one process only. Use a string name.`,
        name,
      );
    }
    if (this.parts.status.state === 'closed') {
      throw new BusClosedError(
        `Cannot publish ${quote(name)}: the bus is closed. Publish before or during shutdown.`,
      );
    }
    const args = copyArguments(name, given);
    // The payload travels unparsed and each receiver parses it, so no transform runs twice on it.
    const parsed = this.parts.schemas.parse(name, args);
    if (this.connection !== undefined) return this.connection.publish(name, args);

    const { activity } = this.parts;
    const event = { name, args, id: `${this.idPrefix}-${++this.published}`, attempt: 1 };
    const work = activity.begin({ name, running: { handler: 'publish()' } });
    return Promise.resolve().then(() => {
      void this.inbox.dispatch(event, parsed);
      activity.end(work);
    });
  }
}
