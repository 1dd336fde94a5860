import { noop } from './values.js';

/**
 * A native promise that records whether anyone awaits it. The bus uses this to send a failure to
 * the awaiting caller if there is one, and otherwise to `onError`.
 */
class AwaitTrackingPromise<T> extends Promise<T> {
  declare awaited?: boolean;
}

// Detect that the promise is awaited: `await`, `then` and `Promise.all` all read the promise's
// `constructor` first. The getter returns `Promise`, so that the engine treats the promise as a
// plain one and adds no extra microtasks.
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
    // Wait two microtasks before reading `awaited`. If an async function returns this promise, the
    // engine calls `then` on the promise only in a later microtask.
    await undefined;
    await undefined;
    if (!this.promise.awaited) {
      this.promise.catch(noop);
      onUnawaited();
    }
    this.reject(reason);
  }
}
