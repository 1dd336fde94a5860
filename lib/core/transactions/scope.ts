import type { Transaction } from './transaction.js';

/** Says which transaction the code in an asynchronous context is in. Its members may be getters. */
export interface Scope {
  readonly transaction: Transaction | undefined;
  /** Where to look if that is missing or has ended. */
  readonly outer: Scope | undefined;
  /** While this is true, the code is in no transaction, whatever the outer scopes say. */
  readonly isSuspended?: boolean;
}

/** The scope of `withoutTransaction`. */
export const OUTSIDE: Scope = { transaction: undefined, outer: undefined, isSuspended: true };

export function openTransactionOf(innermost: Scope | undefined): Transaction | undefined {
  for (let scope = innermost; scope !== undefined && !scope.isSuspended; scope = scope.outer) {
    const { transaction } = scope;
    if (transaction?.state === 'open') return transaction;
  }
  return undefined;
}

/** Whether the innermost transaction has rolled back, by itself or with one around it. */
export function hasRolledBack(innermost: Scope | undefined): boolean {
  for (let scope = innermost; scope !== undefined && !scope.isSuspended; scope = scope.outer) {
    const { transaction } = scope;
    if (transaction !== undefined) return transaction.decider?.state === 'rolled back';
  }
  return false;
}
