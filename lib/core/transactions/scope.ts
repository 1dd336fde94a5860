import type { Transaction } from './transaction.js';

/**
 * The value stored in `AsyncLocalStorage` to record which transaction the running code is in.
 * Nested scopes form a chain through `outer`. Implementations may define the members as getters.
 */
export interface TransactionScope {
  readonly transaction: Transaction | undefined;
  /** The enclosing scope, used when `transaction` is undefined or has ended. */
  outer: TransactionScope | undefined;
  /**
   * If true, code in this scope counts as outside any transaction, even if an enclosing scope has
   * an open transaction.
   */
  readonly isSuspended?: boolean | undefined;
  /** True if nested scopes no longer need this scope, so `withoutEndedScopes` can unlink it. */
  readonly isOver?: boolean;
}

/** The scope in which `withoutTransaction()` runs its callback. */
export const NO_TRANSACTION_SCOPE: TransactionScope = {
  transaction: undefined,
  outer: undefined,
  isSuspended: true,
};

/** The scope in which `bus.transaction()` runs its callback. */
export class TransactionCallbackScope implements TransactionScope {
  constructor(
    readonly transaction: Transaction,
    public outer: TransactionScope | undefined,
  ) {}

  get isSuspended(): boolean | undefined {
    return this.outer?.isSuspended;
  }

  get isOver(): boolean {
    return this.transaction.state !== 'open';
  }
}

/**
 * Removes the scopes of ended transactions from the chain of `outer` links, and returns the
 * innermost remaining scope. Otherwise a job that schedules its own next run would leak one scope
 * per run.
 */
export function withoutEndedScopes(
  innermost: TransactionScope | undefined,
): TransactionScope | undefined {
  let scope = innermost;
  while (scope?.isOver) scope = scope.outer;
  if (scope?.outer) scope.outer = withoutEndedScopes(scope.outer);
  return scope;
}

export function openTransactionOf(
  innermost: TransactionScope | undefined,
): Transaction | undefined {
  for (let scope = innermost; scope !== undefined && !scope.isSuspended; scope = scope.outer) {
    const { transaction } = scope;
    if (transaction?.state === 'open') return transaction;
  }
  return undefined;
}

/**
 * Whether the innermost transaction has rolled back, either directly or as part of an enclosing
 * transaction.
 */
export function hasRolledBack(innermost: TransactionScope | undefined): boolean {
  for (let scope = innermost; scope !== undefined && !scope.isSuspended; scope = scope.outer) {
    const { transaction } = scope;
    if (transaction !== undefined) return transaction.decidingTransaction?.state === 'rolled back';
  }
  return false;
}
