import { AsyncLocalStorage } from 'node:async_hooks';
import { FUNCTION, isObject, isPlainObject } from '../core/shared.js';

type Storage = AsyncLocalStorage<unknown>;

/**
 * The maximum size of `observedCallbacks`. The set normally has one entry for each place in the
 * source code that starts a transaction.
 */
const MAX_OBSERVED_CALLBACKS = 1000;

/**
 * Hides a finished transaction's `EntityManager` from the listeners that run after the commit.
 * Libraries such as typeorm-transactional keep that manager in an `AsyncLocalStorage`. The
 * listeners get a copy of the store without the manager, so other values, such as a tenant, remain.
 *
 * Such a library calls `dataSource.transaction`, and stores the manager when its callback starts.
 * Merely delaying the listeners would not work: typeorm-transactional shares one mutable store
 * among all async work that a transaction starts, so concurrent listeners would overwrite each
 * other's managers.
 */
export class StoredManagerHider {
  private readonly storages = new Set<Storage>();
  private readonly observedCallbacks = new Set<string>();

  /**
   * Calls `start`, which runs a transaction's callback. The first time a callback is seen, records
   * which `AsyncLocalStorage` instances it reads, because those may hold the `EntityManager`.
   */
  observe<Result>(callback: object, start: () => Result): Result {
    // Identify the callback by its source text, because libraries create a new closure for each
    // transaction.
    const source = Function.prototype.toString.call(callback);
    const { observedCallbacks, storages } = this;
    if (observedCallbacks.has(source) || observedCallbacks.size >= MAX_OBSERVED_CALLBACKS) {
      return start();
    }
    observedCallbacks.add(source);
    // Node cannot list the active `AsyncLocalStorage` instances, so patch `getStore` temporarily to
    // see which instances the callback reads.
    const { prototype } = AsyncLocalStorage;
    const { getStore } = prototype;
    prototype.getStore = function (this: Storage): unknown {
      storages.add(this);
      return getStore.call(this);
    };
    try {
      return start();
    } finally {
      prototype.getStore = getStore;
    }
  }

  /** Runs `action` with `manager` removed from every `AsyncLocalStorage` that `observe()` found. */
  runWithout<Result>(manager: object, action: () => Result): Result {
    let run = action;
    for (const storage of this.storages) {
      const store = storage.getStore();
      const cleaned = withoutManager(store, manager);
      const inner = run;
      if (cleaned !== store) run = () => storage.run(cleaned, inner);
    }
    return run();
  }
}

/**
 * Returns a copy of an `AsyncLocalStorage` store without `manager`, or `undefined` if the store
 * holds only transaction state. Returns an unrelated store as is. Never mutates the store.
 */
function withoutManager(store: unknown, manager: object): unknown {
  if (!isObject(store)) return store;
  if (store === manager || isTransactionStack(store)) return undefined;
  if (store instanceof Map) {
    const entries = [...store].filter(([, value]) => value !== manager);
    return entries.length === store.size ? store : new Map(entries);
  }
  if (!isPlainObject(store)) return store;
  const keys = Reflect.ownKeys(store).filter((key) => store[key] === manager);
  if (keys.length === 0) return store;
  return { ...store, ...Object.fromEntries(keys.map((key) => [key, undefined])) };
}

/** Whether `store` is the store of typeorm-transactional, which holds only transaction state. */
function isTransactionStack(store: Record<PropertyKey, unknown>): boolean {
  return Array.isArray(store.layers) && FUNCTION.test(store.enter) && FUNCTION.test(store.exit);
}
