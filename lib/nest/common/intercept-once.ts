import { types } from 'node:util';
import { isObject } from '../../core/shared.js';

type Method = (...args: unknown[]) => unknown;

/**
 * Finds a property's descriptor along the prototype chain. Runs no getter, and stops at a proxy.
 */
export function findProperty(target: unknown, key: string): PropertyDescriptor | undefined {
  for (let level = target; canInspect(level); level = Object.getPrototypeOf(level)) {
    const descriptor = Object.getOwnPropertyDescriptor(level, key);
    if (descriptor !== undefined) return descriptor;
  }
  return undefined;
}

/**
 * Routes the next call of a method through `around`, then restores the original method. Returns a
 * function that restores the method early, or `undefined` if the object is frozen or has no plain
 * method of that name.
 */
export function interceptOnce(
  target: unknown,
  key: string,
  around: (call: () => unknown) => unknown,
): (() => void) | undefined {
  const method: unknown = findProperty(target, key)?.value;
  if (!canInspect(target) || typeof method !== 'function') return undefined;
  const own = Object.getOwnPropertyDescriptor(target, key);
  let isActive = true;

  const undo = (): void => {
    isActive = false;
    // If a spy has replaced the interceptor in the meantime, leave the spy in place.
    if (Object.getOwnPropertyDescriptor(target, key)?.value !== interceptor) return;
    if (own === undefined) Reflect.deleteProperty(target, key);
    else Reflect.defineProperty(target, key, own);
  };

  function interceptor(this: unknown, ...args: unknown[]): unknown {
    // Look up an inherited method at call time, because a spy or other code may have replaced the
    // method on the prototype since the interceptor was installed.
    const current: unknown = own ? method : Reflect.get(Object.getPrototypeOf(target), key, this);
    const call = (): unknown => Reflect.apply(current as Method, this, args);
    if (!isActive) return call();
    undo();
    return around(call);
  }

  const descriptor = { configurable: true, writable: true, ...own, value: interceptor };
  return Reflect.defineProperty(target, key, descriptor) ? undo : undefined;
}

function canInspect(value: unknown): value is object {
  return (isObject(value) || typeof value === 'function') && !types.isProxy(value);
}
