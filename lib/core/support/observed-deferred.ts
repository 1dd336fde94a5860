import { noop } from './values.js';

/**
 * A native promise that knows whether anyone awaits it. That is what lets a failure go to the
 * caller who awaits it, and otherwise to `onError`.
 */
class ObservedPromise<T> extends Promise<T> {
  declare awaited?: boolean;
}

// `await`, `then` and the combinators all read `constructor` first. Answering `Promise` also keeps
// them on the path for plain promises, which takes no extra ticks.
Object.defineProperty(ObservedPromise.prototype, 'constructor', {
  get(this: ObservedPromise<unknown>): PromiseConstructor {
    this.awaited = true;
    return Promise;
  },
});

/** The result of work that the caller may or may not await. Never an unhandled rejection. */
export class ObservedDeferred<T> {
  resolve!: (value: T) => void;
  private reject!: (reason: unknown) => void;
  readonly promise = new ObservedPromise<T>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  /** Rejects the promise, and calls `unheard` if nobody awaits it. */
  async fail(reason: unknown, onUnawaited: () => void): Promise<void> {
    // A promise that is returned from an async function is only subscribed to a tick later.
    await undefined;
    await undefined;
    if (!this.promise.awaited) {
      this.promise.catch(noop);
      onUnawaited();
    }
    this.reject(reason);
  }
}
