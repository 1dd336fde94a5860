import { type Emission, PlainEmit } from '../emitting/emission.js';
import type { Step } from '../emitting/steps.js';
import type { Name } from '../envelope.js';
import type { Dispatcher } from '../listeners/dispatcher.js';
import type { Subscription } from '../listeners/subscription.js';
import type { Transaction } from './transaction.js';
import type { Transactions } from './transactions.js';

interface Releaser {
  readonly dispatcher: Dispatcher;
  /** Whether anything but a listener of the bus listens to a name. */
  isWatched(name: Name): boolean;
  send(emission: Emission): void;
}

/** Inside a transaction, holds an `emit` whole, and of other emits the `afterCommit` listeners. */
export function holdStep(
  transactions: Transactions,
  { dispatcher, isWatched, send }: Releaser,
): Step {
  function holdWhole(emission: Emission, transaction: Transaction): void {
    const { name, args } = emission;
    const release = (): void =>
      send(Object.assign(new PlainEmit(name, args, undefined), { validated: true }));
    transactions.hold(transaction, { event: emission.envelope, handler: 'emit()', release });
    emission.listened ||= isWatched(name);
  }

  function holdListeners(emission: Emission, transaction: Transaction): void {
    const { name, args } = emission;
    // Turns first, or a group with members of both kinds would get the event twice.
    const route = emission.recipients(dispatcher);
    const later = route.filter(isAfterCommit);
    emission.route = route.filter((subscription) => !isAfterCommit(subscription));
    if (later.length === 0) return;
    const isStillHere = ({ liveParts }: Subscription): boolean => liveParts > 0;
    const release = (): unknown =>
      dispatcher.callAll(later.filter(isStillHere), name, args, undefined);
    transactions.hold(transaction, { event: emission.envelope, handler: 'emit()', release });
    emission.taken = true;
  }

  return {
    inUse: transactions.inUse,
    receives: false,
    concerns: () => transactions.current !== undefined,
    pass(emission, next) {
      const transaction = transactions.current!;
      if (emission.waitsForCommit) return holdWhole(emission, transaction);
      // What a transport brings was committed by its publisher.
      if (!emission.delivery && emission.route.some(isAfterCommit))
        holdListeners(emission, transaction);
      next(emission);
    },
  };
}

function isAfterCommit({ options }: Subscription): boolean {
  return options.afterCommit === true;
}
