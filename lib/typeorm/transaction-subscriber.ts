import type { EntityManager, EntitySubscriberInterface, QueryRunner } from 'typeorm';
import { TypedEventsError } from '../core/index.js';
import {
  withoutEndedScopes,
  type TransactionScope,
  type TransactionControl,
} from '../core/internal.js';
import { nextTurn } from '../core/shared.js';
import { StoredManagerHider } from './stored-manager-hider.js';
import { type TransactionStack, QueryRunnerScope } from './query-runner-scope.js';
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

/**
 * A TypeORM subscriber that opens a bus transaction for each database transaction, so that events
 * are delivered on commit and dropped on rollback.
 */
export class TransactionSubscriber implements EntitySubscriberInterface {
  private readonly stacks = new WeakMap<QueryRunner, TransactionStack>();
  /** The runners whose transaction the server has rolled back, without TypeORM's knowledge. */
  private readonly rolledBack = new WeakSet<QueryRunner>();
  /** For each runner, resolves when the events of its commits have been accepted by the transport. */
  private readonly accepted = new WeakMap<QueryRunner, Promise<unknown>>();
  /** The manager that each runner's transaction callback was given, which a library may have stored. */
  private readonly managers = new WeakMap<QueryRunner, EntityManager>();
  private readonly libraries = new StoredManagerHider();
  private openTransactions = 0;
  /** Set by `stop()`. From then on, new transactions are not followed. */
  private onStopped: (() => void) | undefined;
  /**
   * The transaction scope of the listeners that run after a commit. If a library such as
   * typeorm-transactional runs the listeners inside an outer transaction, the events that they emit
   * are delayed until that outer transaction commits.
   */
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

  /** Runs `manager.transaction`, so that the transaction's scope does not leak to the calling code. */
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

  /**
   * Ignores new transactions from now on, and calls `onStopped` once all open transactions have
   * ended.
   */
  stop(onStopped: () => void): void {
    this.onStopped = onStopped;
    if (this.openTransactions === 0) onStopped();
  }

  /**
   * Associates the caller's async context with the query runner. This works because TypeORM calls
   * this hook synchronously from `startTransaction`.
   */
  beforeTransactionStart({ queryRunner }: RunnerEvent): void {
    if (this.follows(queryRunner)) this.enter(queryRunner);
  }

  afterTransactionStart({ queryRunner }: RunnerEvent): void {
    if (!this.follows(queryRunner)) return;
    const stack = this.stackOf(queryRunner);
    stack.push(this.bus.begin(stack.at(-1)));
    this.openTransactions++;
    const scope = this.bus.scopes.current;
    if (scope instanceof QueryRunnerScope && scope.runner === queryRunner) scope.root ??= stack[0];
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
    // Save the promise, so that `runner.release()` waits for the transport to accept the events.
    // Wait here only briefly, if at all, because the runner still occupies a pooled connection.
    this.accepted.set(queryRunner, Promise.all([this.accepted.get(queryRunner), accepted]));
    return freesConnectionNext ? undefined : this.bus.publishAckWaiter.waitFor(accepted);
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
    this.openTransactions--;
    if (this.openTransactions === 0) this.onStopped?.();
    const end = (): Promise<void> | undefined =>
      this.libraries.runWithout(this.managers.get(runner) ?? runner, () =>
        this.bus.end(transaction, isCommitted, this.afterCommit),
      );
    const scope = isCommitted && !transaction.parent ? this.scopeOf(runner) : undefined;
    if (!scope?.isManagedByLibrary || !scope.suspendsOuterTransaction) return end();
    // A library suspended the outer transaction to run this transaction (REQUIRES_NEW). Delay the
    // delivery by one event loop turn, so that the outer transaction's code resumes first and can
    // call `waitFor()` before the events are delivered.
    void nextTurn().then(end);
    return undefined;
  }

  /** Ends the runner's transaction and its savepoints as rolled back. */
  private dropAll(runner: QueryRunner): void {
    while (this.stacks.get(runner)!.length > 0) void this.end(runner, false);
  }

  /**
   * Whether the calling code is inside an open transaction, and so occupies a database connection.
   */
  private get holdsConnection(): boolean {
    for (let scope = this.bus.scopes.current; scope !== undefined; scope = scope.outer) {
      if (scope instanceof QueryRunnerScope && scope.isOpen) return true;
    }
    return false;
  }

  /**
   * Associates the current async context with the runner's transaction by entering a new
   * `QueryRunnerScope`. Does nothing if the innermost scope already belongs to this runner.
   */
  private enter(runner: QueryRunner): void {
    const { scopes } = this.bus;
    const stack = this.stackOf(runner);
    const outer = withoutEndedScopes(scopes.current);
    if (outer instanceof QueryRunnerScope && outer.runner === runner) return;
    const scope = new QueryRunnerScope(runner, stack, outer, this.managedRunner);
    scope.root = stack[0];
    scope.suspendsOuterTransaction = this.afterCommit.transaction !== undefined;
    scopes.enter(scope);
  }

  private scopeOf(runner: QueryRunner): QueryRunnerScope | undefined {
    for (let scope = this.bus.scopes.current; scope !== undefined; scope = scope.outer) {
      if (scope instanceof QueryRunnerScope && scope.runner === runner && scope.isOpen)
        return scope;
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

  /** Patches a runner, where TypeORM has no suitable hook. */
  private instrument(runner: QueryRunner, stack: TransactionStack): void {
    // The hook `beforeTransactionCommit` would not do here. TypeORM runs the hooks of all
    // subscribers concurrently, so if another hook failed, the write could follow the ROLLBACK.
    wrap(runner, 'commitTransaction', (commit, args) => {
      const isSavepoint = stack.length !== 1;
      const database = { handle: runner, source: runner.connection };
      const written = isSavepoint ? undefined : this.bus.writeOutbox(stack[0]!, database);
      return written ? written.then(() => commit(...args)) : commit(...args);
    });
    wrap(runner, 'release', async (release, args) => {
      await release(...args);
      // SQLite's single shared runner is "released" after every query but keeps its transaction.
      if (runner.isReleased) this.dropAll(runner);
      const accepted = this.accepted.get(runner);
      if (accepted === undefined) return;
      await (this.holdsConnection ? this.bus.publishAckWaiter.waitFor(accepted) : accepted);
    });
    // Enter the runner's scope when code reads `runner.manager`. This supports an async helper that
    // begins a transaction and returns the runner: the helper cannot change its caller's async
    // context.
    onRead(runner, 'manager', () => {
      if (stack.length === 0 || isSharedRunner(runner) || this.scopeOf(runner)) return;
      if (!this.bus.scopes.current?.isSuspended) this.enter(runner);
    });
  }
}

/** Whether the driver uses a single runner for all queries, as the SQLite drivers do. */
function isSharedRunner(runner: QueryRunner): boolean {
  return (runner.connection.driver as { queryRunner?: unknown }).queryRunner === runner;
}
