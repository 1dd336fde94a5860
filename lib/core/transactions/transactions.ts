import { WorkTracker } from '../delivery/work-tracker.js';
import type { Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import type { BusStatus } from '../contracts/bus-status.js';
import { BOOLEAN, check, checkOptions, FUNCTION } from '../common/option-rules.js';
import { backgroundTimer } from '../support/platform.js';
import { ObservableFlag } from '../support/observable-flag.js';
import { quote } from '../support/text.js';
import { isObject, isThenable, noop } from '../support/values.js';
import { BoundedCommitWaits } from './bounded-commit-waits.js';
import {
  hasRolledBack,
  openTransactionOf,
  NO_TRANSACTION_SCOPE,
  CallbackScope,
  withoutEndedScopes,
} from './scope.js';
import { TransactionScopes } from './scopes.js';
import { type HeldEvent, Transaction } from './transaction.js';

/** For how many ms after a rollback, with no other transaction open, the bus looks out for what its code still emits. */
const WATCH_AFTER_ROLLBACK = 5000;

const RETURNS_OBSERVABLE =
  'The "work" of transaction() returned an Observable, so the transaction has ended before that ' +
  'has run, and holds none of its events. Return lastValueFrom() of it, or use followTransactions().';

/** Knows which transaction the calling code is in, and releases or drops what each holds. */
export class Transactions {
  readonly inUse = new ObservableFlag();
  /** Those that hold something. Shutdown waits for them, and `idle` does not. */
  readonly workTracker = new WorkTracker();
  readonly scopes: TransactionScopes;
  readonly briefWaits = new BoundedCommitWaits();
  /** Identifies the commit whose events are being delivered right now. A backlog admits those together. */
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

  /** `transaction()`, which takes the promise of `work` for the commit. */
  async run(work: () => unknown, options?: { independent?: unknown }): Promise<unknown> {
    check(work, FUNCTION, '"work" of transaction()');
    checkOptions(options, { independent: BOOLEAN }, 'transaction()');
    const outer = this.current;
    const parent = options?.independent ? undefined : outer;
    const scope = new CallbackScope(
      this.begin(parent),
      parent && withoutEndedScopes(this.scopes.current),
    );
    return this.workTracker.trace(async () => {
      let isCommitted = false;
      try {
        // Awaited inside, since a query builder starts only at its `then`.
        const result = await this.scopes.run(scope, async () => await work());
        isCommitted = true;
        if (isObservable(result)) this.hooks.warnOnce(RETURNS_OBSERVABLE);
        return result;
      } finally {
        const accepted = this.end(scope.transaction, isCommitted);
        // An outer transaction holds its connection for as long as this waits.
        if (accepted)
          await (outer?.state === 'open' ? this.briefWaits.waitFor(accepted) : accepted);
      }
    });
  }

  runOutside(work: () => unknown): unknown {
    check(work, FUNCTION, '"work" of withoutTransaction()');
    return this.scopes.run(NO_TRANSACTION_SCOPE, work);
  }

  /** It holds the events of code whose scope names it, until `end`. */
  begin(parent: Transaction | undefined): Transaction {
    this.scopes.enable();
    this.inUse.set(++this.openCount > 0);
    return new Transaction(parent);
  }

  /**
   * Releases or drops what a transaction holds.
   *
   * @param scope The scope of the listeners that get the events. By default they are in no transaction.
   * @returns If a transport, or a batch handler with a full backlog, has yet to accept some events, a promise that
   * resolves when they have been accepted or reported. It never rejects.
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

  /** Such an event is still delivered, since it may come from a timer or a pooled socket. */
  warnIfAfterRollback(name: Name): void {
    if (!this.isAfterRollback) return;
    this.hooks.warnOnce(
      `${quote(name)} was emitted by code of a transaction that had already rolled back, and is ` +
        'delivered all the same. Await all that the transaction starts, as with Promise.allSettled. ' +
        'If the event does not belong to it, emit it, or open its source, in withoutTransaction().',
    );
  }

  /** Turns off all that transactions cost, unless one is open. */
  readonly disableIfUnused = (): void => {
    if (this.openCount > 0) return;
    this.cancelRollbackTimer();
    this.inUse.set(false);
    this.scopes.disableIfUnused();
  };

  /** By default in the calling code's transaction, which it must then have. */
  hold(item: HeldEvent, transaction = this.current!): void {
    transaction.hold(item);
    this.track(transaction);
    this.hooks.notifyObservers((observer) => observer.held?.('hold', item.event));
  }

  /** Runs a delivery with `releasingCommit` set. */
  asPartOfCommit<Result>(commit: object | undefined, deliver: () => Result): Result {
    const outer = this.releasingCommit;
    this.releasingCommit = commit;
    try {
      return deliver();
    } finally {
      this.releasingCommit = outer;
    }
  }

  /** Why a wait of the calling code may be in vain, for a message, or `''`. */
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

  /** A nested one may end after its parent, and then shares that one's fate. */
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
      // The work is committed, so its caller must not be told that it failed.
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
