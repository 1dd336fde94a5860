import type { DataSource, EntityManager } from 'typeorm';
import { InvalidArgumentError, type TypedEventBus } from '../core/index.js';
import { controlOf } from '../core/internal.js';
import { checkOptions, FUNCTION, isObject, show } from '../core/shared.js';
import { Follower } from './follower.js';
import { wrap } from './wrap.js';

export interface FollowOptions {
  /**
   * For a library that keeps the current transaction's `EntityManager` itself: gives that manager.
   * By default it is `dataSource.manager`, which is where typeorm-transactional shows it.
   */
  manager?: (() => EntityManager | null | undefined) | undefined;
}

/**
 * From now on, what is emitted or published inside a transaction of this data source is delivered
 * after its commit, or never. Returns the function that undoes this.
 *
 * @example
 * constructor(bus: TypedEventBus, dataSource: DataSource) {
 *   followTransactions(bus, dataSource);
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
      `followTransactions() needs a real bus first, but got ${show(bus)}. Inject TypedEventBus, ` +
        'and in a test do not replace it with a mock.',
    );
  }
  if (!isObject(dataSource) || !Array.isArray(dataSource.subscribers)) {
    throw new InvalidArgumentError(
      `followTransactions() needs a DataSource of TypeORM second, but got ${show(dataSource)}.`,
    );
  }
  checkOptions(options, { manager: FUNCTION }, 'followTransactions()');

  const manager = options?.manager ?? ((): EntityManager => dataSource.manager);
  const follower = new Follower(control.transactions, () => manager()?.queryRunner);
  // First, so that no other subscriber's failure keeps it from hearing of a commit.
  const subscribe = (): void => {
    if (!dataSource.subscribers.includes(follower)) dataSource.subscribers.unshift(follower);
  };
  subscribe();
  const letGo = control.transactions.scopes.keepOn();
  const undos = [
    wrap(dataSource.manager, 'transaction', (call, args) => follower.isolate(call, args)),
    // It makes a new list of subscribers.
    wrap(dataSource, 'initialize', async (call, args) => {
      const result = await call(...args);
      subscribe();
      return result;
    }),
  ];
  return () => {
    if (undos.length === 0) return;
    for (const undo of undos.splice(0)) undo();
    follower.stop(() => {
      letGo();
      const others = dataSource.subscribers.filter((subscriber) => subscriber !== follower);
      // A new list, since TypeORM may be in the middle of a loop over the old one.
      Object.assign(dataSource, { subscribers: others });
    });
  };
}
