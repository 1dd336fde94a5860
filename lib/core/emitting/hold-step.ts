import { inEmitOrder } from '../delivery/in-emit-order.js';
import { type Emission, PlainEmit } from './emission.js';
import type { PipelineStep } from './pipeline-steps.js';
import type { Name } from '../common/envelope.js';
import { isThenable } from '../support/values.js';
import type { Transaction } from '../transactions/transaction.js';
import type { Transactions } from '../transactions/transactions.js';

interface Releaser {
  /** Whether anything but a listener of the bus listens to a name. */
  isWatched(name: Name): boolean;
  /** Whether a handler that is not bound yet is known to get an event that is emitted now. */
  isOwed(name: Name): boolean;
  send(emission: Emission): void;
}

/** Inside a transaction, holds an `emit` whole, and of other emits the `afterCommit` calls. */
export function holdStep(
  transactions: Transactions,
  { isWatched, isOwed, send }: Releaser,
): PipelineStep {
  function holdWhole(emission: Emission): false {
    const { name, args } = emission;
    const release = (): void =>
      send(Object.assign(new PlainEmit(name, args), { isValidated: true, isReleased: true }));
    transactions.hold({ event: emission.envelope, handler: 'emit()', release });
    emission.isWatched = isWatched(name);
    return false;
  }

  /** Keeps the emit's place among what is held. A call joins it there when its turn comes. */
  function holdCalls(emission: Emission): void {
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

  /** Keeps no place. The startup replay may yet bring a call, for a handler that a factory gives. */
  function followLater(emission: Emission, transaction: Transaction): void {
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
    receives: false,
    concerns: () => transactions.current !== undefined || transactions.isAfterRollback,
    pass(emission) {
      const { name, route, delivery } = emission;
      // What a transport brings was committed by its publisher.
      if (delivery || emission.isReleased) return;
      transactions.warnIfAfterRollback(name);
      if (transactions.current === undefined) return;
      if (emission instanceof PlainEmit) return holdWhole(emission);
      if (route.some(({ afterCommit }) => afterCommit) || isOwed(name)) holdCalls(emission);
      else followLater(emission, transactions.current);
    },
  };
}
