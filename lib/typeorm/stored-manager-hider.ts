import { AsyncLocalStorage } from 'node:async_hooks';
import { FUNCTION, isObject, isPlainObject } from '../core/shared.js';

type Storage = AsyncLocalStorage<unknown>;

/** Bounds the set of callbacks that have been observed. An app has one for each place in its code. */
const MAX_OBSERVED_CALLBACKS = 1000;

/**
 * Takes the listeners of a commit out of the transaction that a library keeps in its asynchronous
 * context, and leaves them the rest of that context, such as the tenant.
 *
 * Such a library calls `dataSource.transaction`, and stores the manager as its callback starts. Running
 * the listeners later would not do: typeorm-transactional shares one mutable store among everything
 * that a transaction ever starts, so concurrent listeners would overwrite each other's managers.
 */
export class StoredManagerHider {
  private readonly storages = new Set<Storage>();
  private readonly observedCallbacks = new Set<string>();

  /** Starts a transaction's callback. The first time for each callback, notes the storages that it reads. */
  observe<Result>(callback: object, start: () => Result): Result {
    // A library makes a new closure for each transaction, but always with the same source text.
    const source = Function.prototype.toString.call(callback);
    const { observedCallbacks, storages } = this;
    if (observedCallbacks.has(source) || observedCallbacks.size >= MAX_OBSERVED_CALLBACKS) {
      return start();
    }
    observedCallbacks.add(source);
    // Node has no way to list the storages of a context.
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

  /** Runs `action` in a context in which no library has the manager of a finished transaction. */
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

/** Returns the same store if it has nothing to do with the transaction. Never changes the store. */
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

/** The store of typeorm-transactional, which holds nothing but transactions. */
function isTransactionStack(store: Record<PropertyKey, unknown>): boolean {
  return Array.isArray(store.layers) && FUNCTION.test(store.enter) && FUNCTION.test(store.exit);
}
