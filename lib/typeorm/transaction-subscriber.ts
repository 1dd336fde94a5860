import type { EntityManager, EntitySubscriberInterface, QueryRunner } from 'typeorm';
import { TypedEventsError } from '../core/index.js';
import {
  withoutEndedScopes,
  type TransactionScope,
  type TransactionControl,
} from '../core/internal.js';
import { nextTurn } from '../core/shared.js';
import { LibraryContexts } from './library-contexts.js';
import { type TransactionStack, RunnerScope } from './runner-scope.js';
import {
  type FinishedQuery,
  hasChangedRows,
  isSilentRollback,
  WROTE_AFTER_ROLLBACK,
} from './silent-rollbacks.js';
import { type Method, onRead, wrap } from './wrap.js';

interface RunnerEvent {
  readonly queryRunner: QueryRunner;
}

/** A TypeORM subscriber that begins and ends a transaction of the bus with each of the database's. */
export class TransactionSubscriber implements EntitySubscriberInterface {
  private readonly stacks = new WeakMap<QueryRunner, TransactionStack>();
  /** The runners whose transaction the server has rolled back, without TypeORM's knowledge. */
  private readonly rolledBack = new WeakSet<QueryRunner>();
  /** For each runner, resolves when the events of its commits have been accepted. */
  private readonly accepted = new WeakMap<QueryRunner, Promise<unknown>>();
  /** The manager that each runner's transaction callback was given, which a library may have stored. */
  private readonly managers = new WeakMap<QueryRunner, EntityManager>();
  private readonly libraries = new LibraryContexts();
  private openTransactions = 0;
  /** Set once it is to follow no new transaction. */
  private onStopped: (() => void) | undefined;
  /** A library may put the listeners of released events in a transaction further out. */
  private readonly afterCommit: TransactionScope;

  constructor(
    private readonly bus: TransactionControl,
    private readonly managedRunner: () => QueryRunner | undefined,
  ) {
    const { stacks } = this;
    this.afterCommit = {
      outer: undefined,
      get transaction() {
        const runner = managedRunner();
        return runner && stacks.get(runner)?.at(-1);
      },
    };
  }

  /** Runs `manager.transaction`, so that the scope which it enters does not reach its caller. */
  isolate(transaction: Method, args: unknown[]): unknown {
    const { scopes } = this.bus;
    const work = args.find((argument) => typeof argument === 'function') as Method | undefined;
    const callback = (manager: EntityManager): unknown => {
      const scope = this.scopeOf(manager.queryRunner!);
      if (scope) scope.isCallbackScope = true;
      this.managers.set(manager.queryRunner!, manager);
      const result = this.libraries.observe(work!, () => work!(manager));
      scope?.isActive();
      return result;
    };
    const barrier = { transaction: undefined, outer: scopes.current, isOver: true };
    return scopes.run(barrier, () =>
      transaction(...args.map((each) => (work && each === work ? callback : each))),
    );
  }

  /** Calls back once the transactions that it follows have ended. */
  stop(onStopped: () => void): void {
    this.onStopped = onStopped;
    if (this.openTransactions === 0) onStopped();
  }

  /** TypeORM calls this before `startTransaction` first awaits, and so in its caller's context. */
  beforeTransactionStart({ queryRunner }: RunnerEvent): void {
    if (this.follows(queryRunner)) this.enter(queryRunner);
  }

  afterTransactionStart({ queryRunner }: RunnerEvent): void {
    if (!this.follows(queryRunner)) return;
    const stack = this.stackOf(queryRunner);
    stack.push(this.bus.begin(stack.at(-1)));
    this.openTransactions++;
    const scope = this.bus.scopes.current;
    if (scope instanceof RunnerScope && scope.runner === queryRunner) scope.root ??= stack[0];
  }

  afterQuery(event: RunnerEvent & FinishedQuery): void {
    const { queryRunner } = event;
    if (!this.stacks.get(queryRunner)?.length) return;
    if (isSilentRollback(event)) {
      this.rolledBack.add(queryRunner);
    } else if (this.rolledBack.has(queryRunner) && hasChangedRows(event)) {
      for (const transaction of this.stacks.get(queryRunner)!) {
        transaction.dropError ??= new TypedEventsError(WROTE_AFTER_ROLLBACK);
      }
    }
  }

  afterTransactionCommit({ queryRunner }: RunnerEvent): Promise<void> | undefined {
    const freesConnectionNext = this.scopeOf(queryRunner)?.isCallbackScope;
    const accepted = this.end(queryRunner, !this.rolledBack.has(queryRunner));
    if (accepted === undefined || isSharedRunner(queryRunner)) return accepted;
    // The runner still has its pooled connection, so the full wait is left to its `release`.
    this.accepted.set(queryRunner, Promise.all([this.accepted.get(queryRunner), accepted]));
    return freesConnectionNext ? undefined : this.bus.briefWaits.waitFor(accepted);
  }

  afterTransactionRollback({ queryRunner }: RunnerEvent): void {
    void this.end(queryRunner, false);
  }

  private follows(runner: QueryRunner): boolean {
    return this.onStopped === undefined || Boolean(this.stacks.get(runner)?.length);
  }

  private end(runner: QueryRunner, isCommitted: boolean): Promise<void> | undefined {
    const transaction = this.stacks.get(runner)?.pop();
    if (transaction === undefined) return undefined;
    if (transaction.parent === undefined) this.rolledBack.delete(runner);
    if (--this.openTransactions === 0) this.onStopped?.();
    const end = (): Promise<void> | undefined =>
      this.libraries.runWithout(this.managers.get(runner) ?? runner, () =>
        this.bus.end(transaction, isCommitted, this.afterCommit),
      );
    const scope = isCommitted && !transaction.parent ? this.scopeOf(runner) : undefined;
    if (!scope?.isManagedByLibrary || !scope.suspendsOuterTransaction) return end();
    // A library has suspended an outer transaction for this one, as REQUIRES_NEW does. The events go
    // out once the library has resumed the outer transaction, whose code may then wait for them.
    void nextTurn().then(end);
    return undefined;
  }

  /** Ends the runner's transaction and its savepoints as rolled back. */
  private dropAll(runner: QueryRunner): void {
    while (this.stacks.get(runner)!.length > 0) void this.end(runner, false);
  }

  /** Whether the calling code is in a transaction, which holds a connection while that code waits. */
  private get holdsConnection(): boolean {
    for (let scope = this.bus.scopes.current; scope !== undefined; scope = scope.outer) {
      if (scope instanceof RunnerScope && scope.isOpen) return true;
    }
    return false;
  }

  /** Puts the calling code in the runner's transaction, unless that is its innermost already. */
  private enter(runner: QueryRunner): void {
    const { scopes } = this.bus;
    const stack = this.stackOf(runner);
    const outer = withoutEndedScopes(scopes.current);
    if (outer instanceof RunnerScope && outer.runner === runner) return;
    const scope = new RunnerScope(runner, stack, outer, this.managedRunner);
    scope.root = stack[0];
    scope.suspendsOuterTransaction = this.afterCommit.transaction !== undefined;
    scopes.enter(scope);
  }

  private scopeOf(runner: QueryRunner): RunnerScope | undefined {
    for (let scope = this.bus.scopes.current; scope !== undefined; scope = scope.outer) {
      if (scope instanceof RunnerScope && scope.runner === runner && scope.isOpen) return scope;
    }
    return undefined;
  }

  private stackOf(runner: QueryRunner): TransactionStack {
    const known = this.stacks.get(runner);
    if (known !== undefined) return known;
    const stack: TransactionStack = [];
    this.stacks.set(runner, stack);
    this.instrument(runner, stack);
    return stack;
  }

  /** TypeORM has no hook for a runner's release, nor for its being handed to other code. */
  private instrument(runner: QueryRunner, stack: TransactionStack): void {
    wrap(runner, 'release', async (release, args) => {
      await release(...args);
      // An embedded database's one runner is released after every query, and goes on.
      if (runner.isReleased) this.dropAll(runner);
      const accepted = this.accepted.get(runner);
      if (accepted === undefined) return;
      await (this.holdsConnection ? this.bus.briefWaits.waitFor(accepted) : accepted);
    });
    // A helper that begins the transaction and returns the runner cannot put its caller in a scope.
    onRead(runner, 'manager', () => {
      if (stack.length === 0 || isSharedRunner(runner) || this.scopeOf(runner)) return;
      if (!this.bus.scopes.current?.isSuspended) this.enter(runner);
    });
  }
}

function isSharedRunner(runner: QueryRunner): boolean {
  return (runner.connection.driver as { queryRunner?: unknown }).queryRunner === runner;
}
