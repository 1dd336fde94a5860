import { TypedEventsError } from '../common/errors.js';
import { contextTypeOf, type BusStatus } from '../contracts/bus-status.js';
import type { AsyncContext } from '../support/platform.js';
import { noop } from '../support/values.js';
import { NO_TRANSACTION_SCOPE, type TransactionScope } from './scope.js';

/** Carries scopes along. It is off whenever it can be, since it slows every promise in the process. */
export class TransactionScopes {
  private context: AsyncContext<TransactionScope> | undefined = undefined;
  private isEnabled = false;
  /** How many callers of `keepOn` have not let go. */
  private keepEnabledCount = 0;

  constructor(private readonly status: BusStatus) {}

  /** That of the calling code. */
  get current(): TransactionScope | undefined {
    return this.isEnabled ? this.context!.getStore() : undefined;
  }

  run<Result>(scope: TransactionScope, work: () => Result): Result {
    return scope === NO_TRANSACTION_SCOPE && !this.isEnabled
      ? work()
      : this.enable().run(scope, work);
  }

  /**
   * Puts the calling code in a scope from here on, for a transaction that takes no callback. It needs
   * `keepOn` well before: to Node, all code that began to await while this was off is in one context.
   */
  enter(scope: TransactionScope): void {
    this.enable().enterWith(scope);
  }

  /** Keeps it on while the bus is not closed. Returns the function that lets go. */
  keepEnabled(): () => void {
    this.keepEnabledCount++;
    this.enable().run(NO_TRANSACTION_SCOPE, noop);
    return () => void this.keepEnabledCount--;
  }

  /** No transaction needs it. */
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
    return (this.context ??= new Context());
  }
}
