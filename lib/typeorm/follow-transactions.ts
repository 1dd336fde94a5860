import type { DataSource, EntityManager } from 'typeorm';
import { InvalidArgumentError, type TypedEventBus } from '../core/index.js';
import { type BusControl, controlOf } from '../core/internal.js';
import { checkOptions, FUNCTION, isObject, describeValue } from '../core/shared.js';
import { TransactionSubscriber } from './transaction-subscriber.js';
import { wrap } from './wrap.js';

export interface FollowOptions {
  /**
   * Returns the `EntityManager` of the current transaction. Set this option if a library, such as
   * nestjs-cls, stores that manager. The default reads `dataSource.manager`, which suits
   * typeorm-transactional.
   */
  manager?: (() => EntityManager | null | undefined) | undefined;
}

/** The state that all calls of `followTransactions` share for one bus and one data source. */
interface Following {
  /** The number of `followTransactions` calls whose returned undo function has not been called. */
  calls: number;
  manager: FollowOptions['manager'];
  stop(): void;
}

const followings = new WeakMap<DataSource, Map<BusControl, Following>>();

/**
 * Delays `emit()` and `publish()` calls made inside a transaction of this data source until the
 * commit, and drops them on rollback. Awaited emits delay only their `afterCommit` listeners.
 * Calling this function again for the same bus and data source does not add a second subscriber.
 *
 * @returns The function that undoes this call. Following ends when every call has been undone.
 * @example
 * export class AppModule {
 *   constructor(bus: TypedEventBus, dataSource: DataSource) {
 *     followTransactions(bus, dataSource);
 *   }
 * }
 */
export function followTransactions<Listen, Emit>(
  bus: TypedEventBus<Listen, Emit>,
  dataSource: DataSource,
  options?: FollowOptions,
): () => void {
  const control = controlOf(bus);
  if (control === undefined) {
    throw new InvalidArgumentError(
      `followTransactions() needs a real bus first, but got ${describeValue(bus)}. Inject TypedEventBus, ` +
        'and in a test do not replace it with a mock.',
    );
  }
  if (!isObject(dataSource) || !Array.isArray(dataSource.subscribers)) {
    throw new InvalidArgumentError(
      `followTransactions() needs a DataSource of TypeORM second, but got ${describeValue(dataSource)}.`,
    );
  }
  checkOptions(options, { manager: FUNCTION }, 'followTransactions()');

  const byBus = followings.get(dataSource) ?? new Map<BusControl, Following>();
  followings.set(dataSource, byBus);
  const following = byBus.get(control) ?? startFollowing(control, dataSource);
  byBus.set(control, following);
  following.calls++;
  following.manager ??= options?.manager;

  let isUndone = false;
  return () => {
    if (isUndone) return;
    isUndone = true;
    if (--following.calls > 0) return;
    byBus.delete(control);
    following.stop();
  };
}

function startFollowing(control: BusControl, dataSource: DataSource): Following {
  const subscriber = new TransactionSubscriber(
    control.transactions,
    () => (following.manager ? following.manager() : dataSource.manager)?.queryRunner,
  );
  // Put this subscriber first in TypeORM's list, so that its commit hook runs even if another
  // subscriber's hook throws.
  const subscribe = (): void => {
    if (!dataSource.subscribers.includes(subscriber)) dataSource.subscribers.unshift(subscriber);
  };
  subscribe();
  const releaseScopes = control.transactions.scopes.keepEnabled();
  const undos = [
    wrap(dataSource.manager, 'transaction', (call, args) => subscriber.isolate(call, args)),
    // `initialize()` replaces the list of subscribers, so subscribe again afterwards.
    wrap(dataSource, 'initialize', async (call, args) => {
      const result = await call(...args);
      subscribe();
      return result;
    }),
  ];
  const stop = (): void => {
    for (const undo of undos) undo();
    subscriber.stop(() => {
      releaseScopes();
      const others = dataSource.subscribers.filter((other) => other !== subscriber);
      // Replace the array instead of mutating it, because TypeORM may be iterating over it.
      Object.assign(dataSource, { subscribers: others });
    });
  };
  const following: Following = { calls: 0, manager: undefined, stop };
  return following;
}
