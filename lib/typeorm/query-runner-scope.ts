import type { QueryRunner } from 'typeorm';
import type { TransactionScope, Transaction } from '../core/internal.js';

/** The open transaction of a query runner, followed by its savepoints from outermost to innermost. */
export type TransactionStack = Transaction[];

/** The scope of code that has begun, or uses, a transaction on one query runner. */
export class QueryRunnerScope implements TransactionScope {
  /**
   * The scope's top-level transaction, or `undefined` until the transaction has begun. Later
   * transactions on the same runner do not belong to this scope.
   */
  root: Transaction | undefined;
  /** Whether only the transaction's callback has this scope, and not also the code after the callback. */
  isCallbackScope = false;
  /** Whether a library suspended an outer transaction to begin this transaction, as REQUIRES_NEW does. */
  suspendsOuterTransaction = false;
  /** Whether a library such as typeorm-transactional has reported this runner as the current runner. */
  isManagedByLibrary = false;

  /** @param managedRunner The runner that a library such as typeorm-transactional says the code uses. */
  constructor(
    readonly runner: QueryRunner,
    private readonly stack: TransactionStack,
    public outer: TransactionScope | undefined,
    private readonly managedRunner: () => QueryRunner | undefined,
  ) {}

  get isOpen(): boolean {
    return this.root?.state === 'open';
  }

  /** A scope whose transaction has not begun counts as over too: it belongs to a concurrent call. */
  get isOver(): boolean {
    return !this.isOpen;
  }

  /** The innermost savepoint or transaction, in which an SQL statement would run now. */
  get transaction(): Transaction | undefined {
    if (!this.isOpen) return this.isCallbackScope ? this.root : undefined;
    return this.isActive() ? this.stack.at(-1) : undefined;
  }

  /**
   * Whether the calling code runs in this scope's transaction. Once a library has reported the
   * runner as current, the transaction counts as suspended wherever the library reports otherwise.
   */
  isActive(): boolean {
    if (this.managedRunner() !== this.runner) return !this.isManagedByLibrary;
    this.isManagedByLibrary = true;
    return true;
  }
}
