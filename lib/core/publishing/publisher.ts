import type { Args, Name } from '../envelope.js';
import { BusClosedError, InvalidEventError } from '../errors.js';
import type { Status } from '../lifecycle/status.js';
import type { Activity } from '../listeners/activity.js';
import type { Dispatcher } from '../listeners/dispatcher.js';
import type { Schemas } from '../schemas.js';
import { checkName } from '../selector.js';
import { Outcome } from '../support/outcome.js';
import { quote } from '../support/text.js';
import { copyArguments } from './copy.js';
import type { Inbox } from './inbox.js';
import type { TransportLink } from './link.js';

interface Senders {
  readonly status: Status;
  readonly schemas: Schemas;
  readonly dispatcher: Dispatcher;
  readonly activity: Activity;
}

/** `publish`: through the transport if there is one, and else to this bus alone. */
export class Publisher {
  private readonly idPrefix = Math.random().toString(36).slice(2);
  private published = 0;

  constructor(
    private readonly parts: Senders,
    private readonly inbox: Inbox,
    private readonly link: TransportLink,
  ) {}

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

  private send(name: Name, given: Args): Promise<void> {
    checkName(name);
    if (typeof name === 'symbol') {
      throw new InvalidEventError(
        `Cannot publish ${quote(name)}: a symbol exists in one process only. Use a string name.`,
        name,
      );
    }
    const { connection, isRemote } = this.link;
    if (this.parts.status.state === 'closed' || (isRemote && connection === undefined)) {
      throw new BusClosedError(
        `Cannot publish ${quote(name)}: the bus is closed. Publish before or during shutdown.`,
      );
    }
    const args = copyArguments(name, given);
    // The payload travels unparsed and each receiver parses it, so no transform runs twice on it.
    const parsed = this.parts.schemas.parse(name, args);
    if (connection !== undefined) return connection.publish(name, args);

    const { activity } = this.parts;
    const event = { name, args, id: `${this.idPrefix}-${++this.published}`, attempt: 1 };
    return activity.trace(async () => {
      const work = activity.begin({ name, running: { handler: 'publish()' } });
      await undefined;
      void this.inbox.dispatch(event, parsed);
      activity.end(work);
    });
  }
}
