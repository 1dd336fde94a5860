import type { Transaction } from './transaction.js';

/** Links an async context to a transaction. Implementations may define the members as getters. */
export interface TransactionScope {
  readonly transaction: Transaction | undefined;
  /** The enclosing scope, used when `transaction` is undefined or has ended. */
  outer: TransactionScope | undefined;
  /** While this is true, the code is in no transaction, whatever the outer scopes say. */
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
 * Unlinks ended scopes from the chain. Otherwise a job that schedules its own next run would leak
 * one scope per run.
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
