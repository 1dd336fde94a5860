import { inEmitOrder } from '../delivery/in-emit-order.js';
import { type Emission, PlainEmit } from './emission.js';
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
 * The pipeline step that defers events until a transaction commits. A plain `emit` is held
 * entirely. For other kinds of emit, only the calls of `afterCommit` listeners are held.
 */
export function holdStep(
  transactions: TransactionManager,
  { isWatched, reachesUnboundHandler, send }: HoldStepDependencies,
): PipelineStep {
  function holdEntireEmit(emission: Emission): false {
    const { name, args } = emission;
    const release = (): void =>
      send(Object.assign(new PlainEmit(name, args), { isValidated: true, isReleased: true }));
    transactions.hold({ event: emission.envelope, handler: 'emit()', release });
    emission.isWatched = isWatched(name);
    return false;
  }

  /**
   * Reserves the emit's position in the transaction's queue of held events. Each `afterCommit` call
   * is added at that position when the emit reaches its listener.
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
   * For an emit with no known `afterCommit` listener, so no queue position is reserved. The startup
   * replay may still add such a call, for a handler that a factory provides, and that call is then
   * held.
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
      // Do not hold a received event, which its publisher has already committed, or an event that a
      // commit has released.
      if (delivery || emission.isReleased) return;
      transactions.warnIfAfterRollback(name);
      if (transactions.current === undefined) return;
      if (emission instanceof PlainEmit) return holdEntireEmit(emission);
      if (route.some(({ afterCommit }) => afterCommit) || reachesUnboundHandler(name))
        holdAfterCommitCalls(emission);
      else holdReplayedCalls(emission, transactions.current);
    },
  };
}
