import type { QueryRunner } from 'typeorm';
import type { TransactionScope, Transaction } from '../core/internal.js';

/** The open transaction of a query runner, followed by its savepoints from outermost to innermost. */
export type TransactionStack = Transaction[];

/**
 * The async context of code that has begun, or uses, a transaction on one query runner. The bus
 * reads this scope to find the transaction that an emitted event belongs to.
 */
export class QueryRunnerScope implements TransactionScope {
  /**
   * The scope's top-level transaction, or `undefined` until the transaction has begun. Later
   * transactions on the same runner do not belong to this scope.
   */
  root: Transaction | undefined;
  /**
   * Whether this scope covers only the callback of `manager.transaction()`. False after a manual
   * `startTransaction()`, where the code that follows the commit still has this scope.
   */
  isCallbackScope = false;
  /** Whether a library suspended an outer transaction to begin this transaction, as REQUIRES_NEW does. */
  suspendsOuterTransaction = false;
  /** Whether a library such as typeorm-transactional has reported this runner as the current runner. */
  isManagedByLibrary = false;

  /**
   * @param managedRunner Returns the query runner of the current transaction, according to a
   * library such as typeorm-transactional.
   */
  constructor(
    readonly runner: QueryRunner,
    private readonly stack: TransactionStack,
    public outer: TransactionScope | undefined,
    private readonly managedRunner: () => QueryRunner | undefined,
  ) {}

  get isOpen(): boolean {
    return this.root?.state === 'open';
  }

  /**
   * Whether this scope can be removed from the chain of enclosing scopes. True once the transaction
   * has ended, and also before it has begun, when the scope was inherited from a concurrent call.
   */
  get isOver(): boolean {
    return !this.isOpen;
  }

  /** The innermost savepoint or transaction, in which an SQL statement would run now. */
  get transaction(): Transaction | undefined {
    if (!this.isOpen) return this.isCallbackScope ? this.root : undefined;
    return this.isActive() ? this.stack.at(-1) : undefined;
  }

  /**
   * Whether the calling code runs in this scope's transaction. True unless a library such as
   * typeorm-transactional manages the runner and now reports a different runner, or none. Also sets
   * `isManagedByLibrary` when the library reports this runner.
   */
  isActive(): boolean {
    if (this.managedRunner() !== this.runner) return !this.isManagedByLibrary;
    this.isManagedByLibrary = true;
    return true;
  }
}
