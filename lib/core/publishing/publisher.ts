import { type Args, type Envelope, envelopeOf, type Name } from '../common/envelope.js';
import { BusClosedError, InvalidArgumentError, InvalidEventError } from '../common/errors.js';
import type { BusStatus } from '../contracts/bus-status.js';
import { type OutgoingEvent, outboxOf } from '../contracts/outbox.js';
import type { OutboxPublish } from '../transactions/transaction.js';
import type { DelayedEvents } from './delayed-events.js';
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
  readonly delayedEvents: DelayedEvents;
}

const NOT_ATOMIC =
  'An event was published in a transaction that the PostgreSQL transport cannot write to, so the ' +
  'event is stored after the commit, and a crash in between would lose it. Use followTransactions() ' +
  'or withEvents() on the same database, or pass the transaction to publishWith({ transaction }). ' +
  'In a before-commit hook, only publishWith({ transaction }) is atomic.';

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

  publish(name: Name, args: Args, details?: PublishDetails): Promise<void> {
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
  private validateAndSend(name: Name, given: Args, details?: PublishDetails): Promise<void> {
    checkOptions(details, DETAIL_RULES, 'publishWith()');
    checkName(name);
    if (typeof name === 'symbol') {
      throw new InvalidEventError(
        `Cannot publish ${quote(name)}: a symbol exists in one process only. Use a string name.`,
        name,
      );
    }
    const connection = this.connectionFor(name);
    const outbox = outboxOf(connection);
    if (connection !== undefined && outbox === undefined) refuseOutboxOptions(name, details);
    const args = copyArguments(name, given);
    // The payload is sent unparsed and each receiver parses it, so that a schema's transform never
    // runs twice on the same value.
    const parsed = this.dependencies.schemas.parse(name, args);
    const metadata = this.metadataOf(name, given, details);
    // A delay that is computed from a date is negative once the date has passed.
    const delay = Math.max(0, details?.delay ?? 0);
    const event: OutgoingEvent = { name, args, ...metadata, delay };
    if (outbox && details?.transaction !== undefined)
      return outbox.publishThrough(details.transaction, event);

    const { transactions } = this.dependencies;
    transactions.warnIfAfterRollback(name);
    if (transactions.current === undefined) return this.send(event, parsed, metadata);
    connection?.check?.(name, args);
    const outboxPublish = outbox && { outbox, event };
    transactions.hold({
      event: { ...envelopeOf(name, args), ...metadata },
      handler: 'publish()',
      outboxPublish,
      release: () => this.release(outboxPublish, () => this.send(event, parsed, metadata)),
    });
    return Promise.resolve();
  }

  /** Runs after the commit. Sends a held event, unless the transaction itself has stored it. */
  private release(
    outboxPublish: OutboxPublish | undefined,
    send: () => Promise<void>,
  ): Promise<void> | void {
    const { hooks, workTracker } = this.dependencies;
    if (outboxPublish?.announce) return outboxPublish.announce();
    if (outboxPublish) hooks.warnOnce(NOT_ATOMIC);
    const sent = send();
    workTracker.countPublish(1);
    // Decrement the count of pending publishes one promise tick after `sent` settles, so that a
    // failure is reported before `idle()` resolves.
    void sent.then(noop, noop).then(() => workTracker.countPublish(-1));
    return sent;
  }

  private metadataOf(name: string, args: Args, given?: PublishDetails): EventMetadata | undefined {
    if (given === undefined && this.headersOf === undefined) return undefined;
    const id = given?.id === undefined ? undefined : { id: given.id };
    const own = this.headersOf?.({ ...envelopeOf(name, args), ...id });
    const headers = mergeHeaders(name, own, given?.headers);
    return (id ?? headers) && { ...id, ...(headers && { headers }) };
  }

  private send(event: OutgoingEvent, parsed: Args, metadata?: EventMetadata): Promise<void> {
    const { name, args, delay } = event;
    const connection = this.connectionFor(name);
    if (connection === undefined) {
      const deliver = (): Promise<void> => this.deliverLocally(event, parsed, metadata);
      if (delay === 0) return deliver();
      this.dependencies.delayedEvents.add(event, deliver);
      return Promise.resolve();
    }
    const outbox = outboxOf(connection);
    if (outbox) return outbox.publish(event);
    if (metadata === undefined) return connection.publish(name, args);
    if (connection.publishWith) return connection.publishWith(metadata, name, args);
    this.dependencies.hooks.warnOnce(
      'The transport has no publishWith(), so events travel without their given id and their ' +
        'headers. Add that method to it.',
    );
    return connection.publish(name, args);
  }

  private deliverLocally(
    { name, args }: OutgoingEvent,
    parsed: Args,
    metadata?: EventMetadata,
  ): Promise<void> {
    const { workTracker, transactions } = this.dependencies;
    const commit = transactions.releasingCommit;
    const id = `${this.idPrefix}-${++this.publishedCount}`;
    const event = { name, args, id, attempt: 1, ...metadata };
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

/** Throws if `details` has an option that only a transport with an outbox supports. */
function refuseOutboxOptions(name: string, details: PublishDetails | undefined): void {
  for (const option of ['delay', 'transaction'] as const) {
    if (details?.[option] === undefined) continue;
    throw new InvalidArgumentError(
      `Cannot publish ${quote(name)}: this transport does not support the option "${option}". ` +
        'Use postgresOutbox() from "nestjs-typed-events/postgres", or remove the option.',
    );
  }
}
