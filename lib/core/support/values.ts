export function noop(): void {}

export function isObject(value: unknown): value is Record<PropertyKey, unknown> {
  return typeof value === 'object' && value !== null;
}

/** Whether `value` is an object literal from any realm, or an object with a null prototype. */
export function isPlainObject(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value);
  return (
    prototype === Object.prototype ||
    prototype === null ||
    Object.getPrototypeOf(prototype) === null
  );
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof value.then === 'function';
}

/**
 * Converts a thenable to a native promise, and returns `undefined` for any other value. The first
 * check is a fast path that skips `Promise.resolve` for native promises.
 */
export function toNativePromise(value: unknown): Promise<unknown> | undefined {
  if (value instanceof Promise && value.constructor === Promise) return value;
  return isThenable(value) ? Promise.resolve(value) : undefined;
}

/**
 * Returns a value's built-in tag, such as `'Date'`. Unlike `instanceof`, this works across realms,
 * such as Jest's sandbox.
 */
export function kindOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice(8, -1);
}

export function isError(value: unknown): value is Error {
  return value instanceof Error || ['Error', 'DOMException'].includes(kindOf(value));
}

/** `Symbol.dispose` for `using` declarations, or the fallback symbol that polyfills use. */
export const DISPOSE: typeof Symbol.dispose = Symbol.dispose ?? Symbol.for('Symbol.dispose');
