import { inEmitOrder } from '../delivery/in-emit-order.js';
import { type Emission, UnawaitedEmit } from './emission.js';
import type { PipelineStep } from './pipeline-steps.js';
import type { Name } from '../common/envelope.js';
import { isThenable } from '../support/values.js';
import type { Transaction } from '../transactions/transaction.js';
import type { TransactionManager } from '../transactions/transaction-manager.js';

interface HoldStepDependencies {
  /** Whether a wait, a stream or a listener on the supplied emitter is subscribed to a name. */
  isWatched(name: Name): boolean;
  /** Whether a handler that is not bound yet will receive an event that is emitted now. */
  reachesUnboundHandler(name: Name): boolean;
  send(emission: Emission): void;
}

/**
 * The pipeline step that holds (defers) events until the current transaction commits. For a plain
 * `emit`, the whole event is deferred. For other kinds of emit, such as `emitAsync`, only the calls
 * of listeners with `afterCommit` are deferred.
 */
export function holdStep(
  transactions: TransactionManager,
  { isWatched, reachesUnboundHandler, send }: HoldStepDependencies,
): PipelineStep {
  function holdEntireEmit(emission: Emission): false {
    const { name, args } = emission;
    const release = (): void =>
      send(Object.assign(new UnawaitedEmit(name, args), { isValidated: true, isReleased: true }));
    transactions.hold({ event: emission.envelope, handler: 'emit()', release });
    emission.isWatched = isWatched(name);
    return false;
  }

  /**
   * Defers the emit's calls of `afterCommit` listeners until the commit. Adds one entry to the
   * transaction's queue now, and collects the calls in that entry later, so that they run in the
   * order of the emits.
   */
  function holdAfterCommitCalls(emission: Emission): void {
    let starts: (() => unknown)[] | undefined = [];
    const release = (): unknown => {
      const held = starts!;
      starts = undefined;
      const results = inEmitOrder(emission.route, emission, () => held.map((start) => start()));
      return results.some(isThenable) ? Promise.all(results) : undefined;
    };
    transactions.hold({ event: emission.envelope, handler: 'emit()', release });
    emission.afterCommit = (start) => void (starts ? starts.push(start) : start());
  }

  /**
   * Handles an emit that has no `afterCommit` listener yet. A handler from a factory provider may
   * be bound later, and receive the event when the startup events are replayed. If that handler has
   * `afterCommit`, its call waits for the commit, and is dropped after a rollback.
   */
  function holdReplayedCalls(emission: Emission, transaction: Transaction): void {
    emission.afterCommit = (release) => {
      const { decidingTransaction } = transaction;
      if (decidingTransaction === undefined) return void release();
      if (decidingTransaction.state !== 'open') return;
      transactions.hold(
        { event: emission.envelope, handler: 'emit()', release },
        decidingTransaction,
      );
    };
  }

  return {
    inUse: transactions.inUse,
    consumesEvents: false,
    appliesTo: () => transactions.current !== undefined || transactions.isAfterRollback,
    pass(emission) {
      const { name, route, delivery } = emission;
      // Do not defer an incoming published event, since the publisher's transaction has already
      // committed, or an event that was deferred before and is now being sent after the commit.
      if (delivery || emission.isReleased) return;
      transactions.warnIfAfterRollback(name);
      if (transactions.current === undefined) return;
      if (emission instanceof UnawaitedEmit) return holdEntireEmit(emission);
      if (route.some(({ afterCommit }) => afterCommit) || reachesUnboundHandler(name))
        holdAfterCommitCalls(emission);
      else holdReplayedCalls(emission, transactions.current);
    },
  };
}
