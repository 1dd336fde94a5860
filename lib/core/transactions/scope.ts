import type { Transaction } from './transaction.js';

/** Says which transaction the code in an asynchronous context is in. Its members may be getters. */
export interface TransactionScope {
  readonly transaction: Transaction | undefined;
  /** Where to look if that is missing or has ended. */
  outer: TransactionScope | undefined;
  /** While this is true, the code is in no transaction, whatever the outer scopes say. */
  readonly isSuspended?: boolean | undefined;
  /** Whether scopes that are made inside it have no use for it. */
  readonly isOver?: boolean;
}

/** The scope of `withoutTransaction`. */
export const NO_TRANSACTION_SCOPE: TransactionScope = {
  transaction: undefined,
  outer: undefined,
  isSuspended: true,
};

/** The scope of `bus.transaction`. */
export class CallbackScope implements TransactionScope {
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

/** Cuts out the scopes that are over, or work that schedules its own next run would keep them all. */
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

/** Whether the innermost transaction has rolled back, by itself or with one around it. */
export function hasRolledBack(innermost: TransactionScope | undefined): boolean {
  for (let scope = innermost; scope !== undefined && !scope.isSuspended; scope = scope.outer) {
    const { transaction } = scope;
    if (transaction !== undefined) return transaction.decidingTransaction?.state === 'rolled back';
  }
  return false;
}
