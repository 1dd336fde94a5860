import { WorkTracker } from '../delivery/work-tracker.js';
import type { Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import type { BusStatus } from '../contracts/bus-status.js';
import type { DatabaseTransaction } from '../contracts/outbox.js';
import { BOOLEAN, check, checkOptions, FUNCTION } from '../common/option-rules.js';
import { backgroundTimer } from '../support/platform.js';
import { NotifyingFlag } from '../support/notifying-flag.js';
import { quote } from '../support/text.js';
import { isObject, isThenable, noop } from '../support/values.js';
import { PublishAckWaiter } from './publish-ack-waiter.js';
import {
  hasRolledBack,
  openTransactionOf,
  NO_TRANSACTION_SCOPE,
  TransactionCallbackScope,
  withoutEndedScopes,
} from './scope.js';
import { TransactionScopes } from './scopes.js';
import { type HeldEvent, Transaction } from './transaction.js';

/**
 * How long in ms `AsyncLocalStorage` stays enabled after the last open transaction rolls back.
 * During this time the bus can warn if code started by that transaction still emits events.
 */
const WATCH_AFTER_ROLLBACK = 5000;

const RETURNS_OBSERVABLE =
  'The "work" of transaction() returned an Observable, so the transaction has ended before that ' +
  'has run, and holds none of its events. Return lastValueFrom() of it, or use followTransactions().';

/**
 * Tracks which transaction the calling code is in. Events emitted in a transaction are buffered
 * ("held"), then delivered on commit or discarded on rollback.
 */
export class TransactionManager {
  readonly inUse = new NotifyingFlag();
  /**
   * Tracks the transactions that have buffered events. Separate from the bus's main `WorkTracker`,
   * because shutdown waits for transactions but `idle()` does not.
   */
  readonly workTracker = new WorkTracker();
  readonly scopes: TransactionScopes;
  readonly publishAckWaiter = new PublishAckWaiter();
  /**
   * Identifies the commit whose events are being delivered right now. `Backlog` uses this to accept
   * all events of a commit, even beyond `maxQueued`, if there was room for the first event.
   */
  releasingCommit: object | undefined = undefined;
  private openCount = 0;
  private cancelRollbackTimer: () => void = noop;

  constructor(
    status: BusStatus,
    private readonly hooks: BusHooks,
  ) {
    this.scopes = new TransactionScopes(status);
  }

  /** The open transaction that the calling code is in, if any. */
  get current(): Transaction | undefined {
    return this.openCount > 0 ? openTransactionOf(this.scopes.current) : undefined;
  }

  get isAfterRollback(): boolean {
    return this.inUse.on && hasRolledBack(this.scopes.current);
  }

  /** Implements `transaction()`: commits when `work` resolves, and rolls back when `work` fails. */
  async run(work: () => unknown, options?: { independent?: unknown }): Promise<unknown> {
    check(work, FUNCTION, '"work" of transaction()');
    checkOptions(options, { independent: BOOLEAN }, 'transaction()');
    const outer = this.current;
    const parent = options?.independent ? undefined : outer;
    const scope = new TransactionCallbackScope(
      this.begin(parent),
      parent && withoutEndedScopes(this.scopes.current),
    );
    return this.workTracker.trace(async () => {
      let isCommitted = false;
      try {
        // Await the result of `work` inside the transaction's async context, because a lazy
        // thenable such as a query builder starts only when `then` is called.
        const result = await this.scopes.run(scope, async () => await work());
        isCommitted = true;
        if (isObservable(result)) this.hooks.warnOnce(RETURNS_OBSERVABLE);
        return result;
      } finally {
        const accepted = this.end(scope.transaction, isCommitted);
        // Wait until the committed events have been accepted. If an outer transaction is still
        // open, wait only briefly, because the outer transaction is occupying a database
        // connection.
        if (accepted)
          await (outer?.state === 'open' ? this.publishAckWaiter.waitFor(accepted) : accepted);
      }
    });
  }

  runOutside(work: () => unknown): unknown {
    check(work, FUNCTION, '"work" of withoutTransaction()');
    return this.scopes.run(NO_TRANSACTION_SCOPE, work);
  }

  /**
   * Opens a transaction. Until `end` is called, the transaction buffers the events emitted by code
   * whose `TransactionScope` refers to this transaction.
   */
  begin(parent: Transaction | undefined): Transaction {
    this.scopes.enable();
    this.openCount++;
    this.inUse.set(this.openCount > 0);
    return new Transaction(parent);
  }

  /**
   * Writes the held publishes through the database transaction, so that they commit together with
   * the app's rows. An ORM adapter calls this just before COMMIT, and must not commit if the
   * promise rejects. Returns `undefined` if there is nothing to write.
   */
  writeOutbox(transaction: Transaction, database: DatabaseTransaction): Promise<void> | undefined {
    const publishes = transaction
      .list()
      .flatMap(({ outboxPublish }) => outboxPublish ?? [])
      .filter(({ announce }) => announce === undefined);
    const events = publishes.map(({ event }) => event);
    return publishes[0]?.outbox.writeBeforeCommit(database, events).then((announce) => {
      for (const publish of publishes) publish.announce = announce;
    });
  }

  /**
   * Ends a transaction: delivers its buffered events on commit, or discards them on rollback.
   *
   * @param scope The transaction scope in which the listeners run. By default, they run outside any
   * transaction.
   * @returns A promise if a transport, or a batch handler with a full backlog, has yet to accept
   * some events. The promise resolves when those events are accepted or reported as failed, and
   * never rejects.
   */
  end(
    transaction: Transaction,
    isCommitted: boolean,
    scope = NO_TRANSACTION_SCOPE,
  ): Promise<void> | undefined {
    transaction.state = isCommitted ? 'committed' : 'rolled back';
    this.openCount--;
    const pending = this.scopes.run(scope, () => this.releaseOrDrop(transaction));
    this.cancelRollbackTimer();
    if (isCommitted || this.openCount > 0) this.disableIfUnused();
    else this.cancelRollbackTimer = backgroundTimer(this.disableIfUnused, WATCH_AFTER_ROLLBACK);
    const accepted = Promise.all(pending).then(() => {
      if (transaction.work) this.workTracker.end(transaction.work);
    });
    return pending.length > 0 ? accepted : undefined;
  }

  /**
   * Logs a warning if the calling code belongs to a transaction that has rolled back. The event is
   * still delivered, because the emit may come from an unrelated timer or pooled socket that merely
   * inherited the transaction's async context.
   */
  warnIfAfterRollback(name: Name): void {
    if (!this.isAfterRollback) return;
    this.hooks.warnOnce(
      `${quote(name)} was emitted by code of a transaction that had already rolled back, and is ` +
        'delivered all the same. Await all that the transaction starts, as with Promise.allSettled. ' +
        'If the event does not belong to it, emit it, or open its source, in withoutTransaction().',
    );
  }

  /**
   * Disables transaction tracking, and with it the run-time overhead, unless a transaction is open.
   */
  readonly disableIfUnused = (): void => {
    if (this.openCount > 0) return;
    this.cancelRollbackTimer();
    this.inUse.set(false);
    this.scopes.disableIfUnused();
  };

  /**
   * Buffers an event until `transaction` commits. If `transaction` is omitted, the calling code
   * must be inside a transaction.
   */
  hold(item: HeldEvent, transaction = this.current!): void {
    transaction.hold(item);
    this.track(transaction);
    this.hooks.notifyObservers((observer) => observer.held?.('hold', item.event));
  }

  /**
   * Runs `deliver` with `releasingCommit` set to `commit`, so that listener queues can tell which
   * commit the delivered events belong to.
   */
  asPartOfCommit<Result>(commit: object | undefined, deliver: () => Result): Result {
    const outer = this.releasingCommit;
    this.releasingCommit = commit;
    try {
      return deliver();
    } finally {
      this.releasingCommit = outer;
    }
  }

  /**
   * Returns a hint for the error message of `waitFor()` and similar methods, if the caller's own
   * uncommitted transaction is buffering the awaited event. Otherwise returns `''`.
   */
  explain(parts: readonly Name[]): string {
    return [...(this.current?.selfAndAncestors() ?? [])].some((transaction) =>
      transaction.holds(parts),
    )
      ? ' The transaction that this wait is in holds such an event until it commits. Wait after ' +
          'transaction() has resolved, or use emitAsync(), which runs at once.'
      : '';
  }

  private track(transaction: Transaction): void {
    const event = transaction.first?.event;
    if (event === undefined) return;
    transaction.work ??= this.workTracker.begin({
      name: event.name,
      handler: 'transaction()',
      event,
    });
  }

  /**
   * Handles the buffered events of a transaction that has ended. They are discarded after a
   * rollback, moved to the enclosing transaction if that is still open, and otherwise delivered. If
   * a nested transaction commits after its parent has rolled back, its events are discarded too.
   */
  private releaseOrDrop(transaction: Transaction): Promise<unknown>[] {
    const { decidingTransaction } = transaction;
    if (decidingTransaction?.state === 'open') {
      transaction.transferTo(decidingTransaction);
      this.track(decidingTransaction);
      return [];
    }
    const accepted: Promise<unknown>[] = [];
    for (const { event, handler, release } of transaction.take()) {
      this.hooks.notifyObservers((observer) =>
        observer.held?.(decidingTransaction ? 'drop' : 'release', event),
      );
      if (decidingTransaction?.dropError)
        this.hooks.report(decidingTransaction.dropError, { event, handler });
      if (decidingTransaction) continue;
      // The transaction has committed, so a delivery failure goes to `onError` and must not be
      // thrown to the caller.
      const report = (error: unknown): void => this.hooks.report(error, { event, handler });
      try {
        const result = this.asPartOfCommit(transaction, release);
        if (isThenable(result)) accepted.push(Promise.resolve(result).catch(report));
      } catch (error) {
        report(error);
      }
    }
    return accepted;
  }
}

function isObservable(value: unknown): boolean {
  return isObject(value) && FUNCTION.test(value.subscribe) && FUNCTION.test(value.pipe);
}
