import type { QueryRunner } from 'typeorm';
import type { TransactionScope, Transaction } from '../core/internal.js';

/** What is open on one query runner: a transaction, and then its savepoints. */
export type TransactionStack = Transaction[];

/** The scope of code that has begun, or uses, a transaction on one query runner. */
export class RunnerScope implements TransactionScope {
  /** Missing until that has begun. The runner may go on to others, which are not this code's. */
  root: Transaction | undefined;
  /** Whether only the transaction's callback has this scope, and not also the code after it. */
  isCallbackScope = false;
  /** Whether a library had another transaction under way as this one began. */
  suspendsOuterTransaction = false;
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

  /** One that has not begun is of a call beside the one that asks. */
  get isOver(): boolean {
    return !this.isOpen;
  }

  /** The innermost savepoint, since that is what a statement would run in now. */
  get transaction(): Transaction | undefined {
    if (!this.isOpen) return this.isCallbackScope ? this.root : undefined;
    return this.isActive() ? this.stack.at(-1) : undefined;
  }

  /** Once such a library has shown the runner, it also decides where that is suspended. */
  isActive(): boolean {
    if (this.managedRunner() !== this.runner) return !this.isManagedByLibrary;
    return (this.isManagedByLibrary = true);
  }
}
