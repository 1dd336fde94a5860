import { CallSite } from '../support/call-site.js';

let observer: ((site: CallSite) => void) | undefined;

/**
 * Sets or removes a callback that receives the call site of each `new TypedEventBus()` without
 * options.
 */
export function observeOptionlessBuses(newObserver: typeof observer): void {
  observer = newObserver;
}

/**
 * Tells the observer, if there is one, that a bus is being constructed without options.
 *
 * @param busClass The class that `new` was called on, which may be a subclass.
 */
export function noteOptionlessBus(busClass: object): void {
  observer?.(new CallSite(busClass));
}
