import { LinkedList } from './linked-list.js';

/** The longest delay that `setTimeout` supports. With a longer delay it fires immediately. */
const LONGEST_DELAY = 2 ** 31 - 1;

/** Starts a timer and returns the function that stops it. */
export type Schedule = (callback: () => void, delay: number) => () => void;

const globalSchedule: Schedule = (callback, delay) => {
  const timer = setTimeout(callback, delay);
  return () => clearTimeout(timer);
};

/**
 * Like `setTimeout`, but supports delays of any length. Returns a function that cancels the timer.
 */
export function onTimeout(
  delay: number,
  callback: () => void,
  schedule: Schedule = globalSchedule,
): () => void {
  if (delay <= LONGEST_DELAY) return schedule(callback, delay);
  let stop = schedule(() => {
    stop = onTimeout(delay - LONGEST_DELAY, callback, schedule);
  }, LONGEST_DELAY);
  return () => stop();
}

interface SharedAbortListener {
  readonly callbacks: LinkedList<() => void>;
  readonly listener: () => void;
}

// All callbacks for a signal share one abort listener, because an EventTarget warns about more than
// ten listeners and takes linear time to add each.
const sharedListeners = new WeakMap<AbortSignal, SharedAbortListener>();

/** Runs `callback` when `signal` aborts. Returns a function that unregisters the callback. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const { callbacks, listener } = sharedListeners.get(signal) ?? attach(signal);
  const link = callbacks.push(callback);
  return () => {
    if (link.list === undefined) return;
    callbacks.remove(link);
    if (callbacks.size > 0) return;
    sharedListeners.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}

function attach(signal: AbortSignal): SharedAbortListener {
  const callbacks = new LinkedList<() => void>();
  const shared = { callbacks, listener: () => callbacks.toArray().forEach((call) => call()) };
  sharedListeners.set(signal, shared);
  signal.addEventListener('abort', shared.listener);
  return shared;
}

/** Returns `signal.reason`, or an `AbortError` for older polyfills whose signals have no reason. */
export function abortReasonOf(signal: AbortSignal): unknown {
  if (signal.reason !== undefined) return signal.reason;
  return Object.assign(new Error('The operation was aborted by its "signal".'), {
    name: 'AbortError',
  });
}
