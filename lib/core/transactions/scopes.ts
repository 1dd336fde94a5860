import { TypedEventsError } from '../common/errors.js';
import { contextTypeOf, type BusStatus } from '../contracts/bus-status.js';
import type { AsyncContext } from '../support/platform.js';
import { noop } from '../support/values.js';
import { NO_TRANSACTION_SCOPE, type TransactionScope } from './scope.js';

/**
 * Propagates the current transaction scope through `AsyncLocalStorage`. The storage is disabled
 * whenever possible, because it slows down every promise in the process.
 */
export class TransactionScopes {
  private context: AsyncContext<TransactionScope> | undefined = undefined;
  private isEnabled = false;
  /** The number of `keepEnabled` calls whose returned function has not been called yet. */
  private keepEnabledCount = 0;

  constructor(private readonly status: BusStatus) {}

  /** The transaction scope of the calling code. */
  get current(): TransactionScope | undefined {
    return this.isEnabled ? this.context!.getStore() : undefined;
  }

  run<Result>(scope: TransactionScope, work: () => Result): Result {
    return scope === NO_TRANSACTION_SCOPE && !this.isEnabled
      ? work()
      : this.enable().run(scope, work);
  }

  /**
   * Makes `scope` the current transaction scope for the rest of the calling code, using
   * `AsyncLocalStorage.enterWith`. For transaction APIs that take no callback.
   *
   * Call `keepEnabled` well in advance. Node gives a single shared context to all code that began
   * awaiting while the storage was disabled, so the scope could leak into unrelated code.
   */
  enter(scope: TransactionScope): void {
    this.enable().enterWith(scope);
  }

  /** Keeps the storage enabled until the bus closes or the returned function is called. */
  keepEnabled(): () => void {
    this.keepEnabledCount++;
    this.enable().run(NO_TRANSACTION_SCOPE, noop);
    return () => void this.keepEnabledCount--;
  }

  /**
   * Called when no transaction is open. Disables the storage unless `keepEnabled` still applies.
   */
  disableIfUnused(): void {
    if (this.keepEnabledCount > 0 && this.status.state !== 'closed')
      return this.enable().run(NO_TRANSACTION_SCOPE, noop);
    this.isEnabled = false;
    this.context?.disable();
  }

  enable(): AsyncContext<TransactionScope> {
    const Context = contextTypeOf(this.status);
    if (Context === undefined) {
      throw new TypedEventsError(
        'transaction() is not available here: it needs AsyncLocalStorage, which a bus finds in a ' +
          'Nest app and on Node 20.16 or later. Emit after the commit instead.',
      );
    }
    this.isEnabled = true;
    this.context ??= new Context();
    return this.context;
  }
}
