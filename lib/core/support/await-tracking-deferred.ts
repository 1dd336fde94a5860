import { noop } from './values.js';

/**
 * A native promise that records whether anyone awaits it. The bus uses this to send a failure to
 * the awaiting caller if there is one, and otherwise to `onError`.
 */
class AwaitTrackingPromise<T> extends Promise<T> {
  declare awaited?: boolean;
}

// `await`, `then` and combinators such as `Promise.all` all read `constructor` first, so this
// getter detects them. Returning `Promise` keeps them on the engine's fast path for plain promises,
// which takes no extra ticks.
Object.defineProperty(AwaitTrackingPromise.prototype, 'constructor', {
  get(this: AwaitTrackingPromise<unknown>): PromiseConstructor {
    this.awaited = true;
    return Promise;
  },
});

/** A deferred promise that the caller may or may not await. Never causes an unhandled rejection. */
export class AwaitTrackingDeferred<T> {
  resolve!: (value: T) => void;
  private reject!: (reason: unknown) => void;
  readonly promise = new AwaitTrackingPromise<T>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  /** Rejects the promise. If nobody awaits the promise, calls `onUnawaited` first. */
  async fail(reason: unknown, onUnawaited: () => void): Promise<void> {
    // Wait before checking `awaited`: a promise returned from an async function is only subscribed
    // to a tick later.
    await undefined;
    await undefined;
    if (!this.promise.awaited) {
      this.promise.catch(noop);
      onUnawaited();
    }
    this.reject(reason);
  }
}
