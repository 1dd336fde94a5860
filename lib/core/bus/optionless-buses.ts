import { CallSite } from '../support/call-site.js';

let observer: ((site: CallSite) => void) | undefined;

/** Sets, or removes, the function that is told where each bus without options is constructed. */
export function observeOptionlessBuses(newObserver: typeof observer): void {
  observer = newObserver;
}

/** @param busClass The class that `new` was called on, which may be a subclass. */
export function noteOptionlessBus(busClass: object): void {
  observer?.(new CallSite(busClass));
}
