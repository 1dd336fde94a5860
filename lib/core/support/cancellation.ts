import { LinkedList } from './linked-list.js';

/** `setTimeout` fires at once when asked for more than this. */
const LONGEST_DELAY = 2 ** 31 - 1;

/** Starts a timer and returns the function that stops it. */
export type Schedule = (callback: () => void, delay: number) => () => void;

const globalSchedule: Schedule = (callback, delay) => {
  const timer = setTimeout(callback, delay);
  return () => clearTimeout(timer);
};

/** Calls back after `delay` ms, however long that is. Returns the function that calls it off. */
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

// One listener per signal: an EventTarget warns past ten, and adds each in linear time.
const sharedListeners = new WeakMap<AbortSignal, SharedAbortListener>();

/** Calls back when `signal` aborts. Returns the function that calls it off. */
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

/** The reason of an aborted signal. The signals of older polyfills have none. */
export function abortReasonOf(signal: AbortSignal): unknown {
  if (signal.reason !== undefined) return signal.reason;
  return Object.assign(new Error('The operation was aborted by its "signal".'), {
    name: 'AbortError',
  });
}
