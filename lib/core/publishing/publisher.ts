import { type Args, type Envelope, envelopeOf, type Name } from '../common/envelope.js';
import { BusClosedError, InvalidEventError } from '../common/errors.js';
import type { BusStatus } from '../contracts/bus-status.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import type { SchemaValidator } from '../emitting/schema-validator.js';
import type { TransactionManager } from '../transactions/transaction-manager.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { WorkTracker } from '../delivery/work-tracker.js';
import { checkOptions } from '../common/option-rules.js';
import { checkName } from '../common/selector.js';
import { AwaitTrackingDeferred } from '../support/await-tracking-deferred.js';
import { quote } from '../support/text.js';
import { noop } from '../support/values.js';
import type { PublishDetails } from '../types/options.js';
import { copyArguments } from './copy.js';
import { DETAIL_RULES, mergeHeaders } from './details.js';
import type { Inbox } from './inbox.js';
import type { TransportLink } from './transport-link.js';
import type { TransportConnection, TransportEvent } from '../contracts/transport.js';

type EventMetadata = Partial<Pick<TransportEvent, 'id' | 'headers'>>;

/** The bus components that `Publisher` uses. */
interface PublisherDependencies {
  readonly status: BusStatus;
  readonly hooks: BusHooks;
  readonly schemas: SchemaValidator;
  readonly transactions: TransactionManager;
  readonly dispatcher: Dispatcher;
  readonly workTracker: WorkTracker;
}

/**
 * Implements `publish`: sends the event through the transport or, without a transport, to this bus
 * only.
 */
export class Publisher {
  private readonly idPrefix = Math.random().toString(36).slice(2);
  private publishedCount = 0;

  constructor(
    private readonly dependencies: PublisherDependencies,
    private readonly inbox: Inbox,
    private readonly link: TransportLink,
    private readonly headersOf: ((event: Envelope) => unknown) | undefined,
  ) {}

  publish(name: Name, args: Args, details?: unknown): Promise<void> {
    const outcome = new AwaitTrackingDeferred<void>();
    const { workTracker, dispatcher } = this.dependencies;
    const succeed = (): void => {
      outcome.resolve();
      workTracker.countPublish(-1);
    };
    const fail = async (error: unknown): Promise<void> => {
      await outcome.fail(error, () => dispatcher.report(error, 'publish()', { name, args }));
      workTracker.countPublish(-1);
    };
    workTracker.countPublish(1);
    try {
      this.validateAndSend(name, args, details).then(succeed, fail);
    } catch (error) {
      void fail(error);
    }
    return outcome.promise;
  }

  /**
   * Validates the event, and then sends it or holds it until the commit. All validation happens
   * here, so that `publish` rejects at once even inside a transaction.
   */
  private validateAndSend(name: Name, given: Args, details: unknown): Promise<void> {
    checkOptions(details, DETAIL_RULES, 'publishWith()');
    checkName(name);
    if (typeof name === 'symbol') {
      throw new InvalidEventError(
        `Cannot publish ${quote(name)}: a symbol exists in one process only. Use a string name.`,
        name,
      );
    }
    const connection = this.connectionFor(name);
    const args = copyArguments(name, given);
    // The payload is sent unparsed and each receiver parses it, so that a schema's transform never
    // runs twice on the same value.
    const parsed = this.dependencies.schemas.parse(name, args);
    const merged = this.detailsOf(name, given, details as PublishDetails | undefined);

    const { transactions, workTracker } = this.dependencies;
    transactions.warnIfAfterRollback(name);
    if (transactions.current === undefined) return this.send(name, args, parsed, merged);
    connection?.check?.(name, args);
    const event = { ...envelopeOf(name, args), ...merged };
    const release = (): Promise<void> => {
      const sent = this.send(name, args, parsed, merged);
      workTracker.countPublish(1);
      // Decrement the count of pending publishes one promise tick after `sent` settles, so that a
      // failure is reported before `idle()` resolves.
      void sent.then(noop, noop).then(() => workTracker.countPublish(-1));
      return sent;
    };
    transactions.hold({ event, handler: 'publish()', release });
    return Promise.resolve();
  }

  private detailsOf(name: string, args: Args, given?: PublishDetails): EventMetadata | undefined {
    if (given === undefined && this.headersOf === undefined) return undefined;
    const id = given?.id === undefined ? undefined : { id: given.id };
    const own = this.headersOf?.({ ...envelopeOf(name, args), ...id });
    const headers = mergeHeaders(name, own, given?.headers);
    return (id ?? headers) && { ...id, ...(headers && { headers }) };
  }

  private send(name: string, args: Args, parsed: Args, details?: EventMetadata): Promise<void> {
    const connection = this.connectionFor(name);
    if (connection !== undefined) {
      if (details === undefined) return connection.publish(name, args);
      if (connection.publishWith) return connection.publishWith(details, name, args);
      this.dependencies.hooks.warnOnce(
        'The transport has no publishWith(), so events travel without their given id and their ' +
          'headers. Add that method to it.',
      );
      return connection.publish(name, args);
    }
    const { workTracker, transactions } = this.dependencies;
    const commit = transactions.releasingCommit;
    const id = `${this.idPrefix}-${++this.publishedCount}`;
    const event = { name, args, id, attempt: 1, ...details };
    const dispatch = (): void => void this.inbox.dispatch(event, parsed);
    return workTracker.trace(() => {
      const dispatched = Promise.resolve().then(() =>
        transactions.asPartOfCommit(commit, dispatch),
      );
      workTracker.during({ name, handler: 'publish()' }, dispatched);
      return dispatched;
    });
  }

  /**
   * Returns the transport's connection, or `undefined` without a transport. Throws if the bus is
   * closed.
   */
  private connectionFor(name: string): TransportConnection | undefined {
    const { connection, isRemote } = this.link;
    if (this.dependencies.status.state !== 'closed' && (connection || !isRemote)) return connection;
    throw new BusClosedError(
      `Cannot publish ${quote(name)}: the bus is closed. Publish before or during shutdown.`,
    );
  }
}
