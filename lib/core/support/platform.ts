import { onTimeout, type Schedule } from './cancellation.js';

// The Node APIs that core uses when they are available. They are looked up at run time rather than
// imported, so that core also loads in a browser.

/** The part of `AsyncLocalStorage` that core needs. */
export interface AsyncContext<T> {
  getStore(): T | undefined;
  run<Result>(store: T | undefined, action: () => Result): Result;
  enterWith(store: T): void;
  disable(): void;
}

export type AsyncContextType = new <T>() => AsyncContext<T>;

interface Timers {
  setTimeout(callback: () => void, delay: number): { unref?(): void };
  clearTimeout(timer: unknown): void;
  setImmediate?: (callback: () => void) => unknown;
}

function builtIn(name: string): unknown {
  const { process } = globalThis as { process?: { getBuiltinModule?(name: string): unknown } };
  return process?.getBuiltinModule?.(name);
}

/** Returns the `AsyncLocalStorage` class on Node 20.16 and later, and `undefined` elsewhere. */
export function builtInContext(): AsyncContextType | undefined {
  const hooks = builtIn('node:async_hooks') as { AsyncLocalStorage: AsyncContextType } | undefined;
  return hooks?.AsyncLocalStorage;
}

// Captured at module load, so that a test's fake timers can neither stall the bus's internal timers
// nor fire them early.
const {
  setTimeout: startTimer,
  clearTimeout: stopTimer,
  setImmediate: startTask,
} = (builtIn('node:timers') ?? globalThis) as Timers;

/**
 * Starts a timer that runs in real time even if a test has installed fake timers. The timer keeps
 * the process alive.
 */
export const realTimer: Schedule = (callback, delay) => {
  const timer = startTimer(callback, delay);
  return () => stopTimer(timer);
};

/**
 * Runs `callback` in a later turn of the event loop. Prefers `setImmediate`, which avoids the 1 ms
 * minimum delay of `setTimeout`.
 */
export function inNextTask(callback: () => void): void {
  if (startTask) startTask(callback);
  else startTimer(callback, 0);
}

/**
 * Starts a timer that runs in real time even if a test has installed fake timers. The timer does
 * not keep the process alive.
 */
export const backgroundTimer: Schedule = (callback, delay) => {
  const timer = startTimer(callback, delay);
  timer.unref?.();
  return () => stopTimer(timer);
};

/** Resolves with `true` when `promise` does, or with `false` after `timeout` ms of real time. */
export function resolvesWithin(timeout: number, promise: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const stop = onTimeout(timeout, () => resolve(false), realTimer);
    void promise.then(() => resolve(true), reject).then(stop);
  });
}

/** Resolves in a later turn of the event loop, after the microtask queue has drained. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => realTimer(resolve, 0));
}

/** A captured async context in which one action can run later. A subset of `AsyncResource`. */
export interface SavedContext {
  runInAsyncScope(action: () => void): void;
  emitDestroy(): void;
}

const { AsyncResource } = (builtIn('node:async_hooks') ?? {}) as {
  AsyncResource?: new (type: string) => SavedContext;
};

/**
 * Captures the caller's async context, so that an action can run in that context later. Where
 * `AsyncResource` is not available (before Node 20.16), a promise carries the context, and the
 * action runs one microtask late.
 */
export function saveContext(): SavedContext {
  // Prefer an AsyncResource to a promise. Every queued call saves a context, so the much smaller
  // AsyncResource makes long queues faster.
  if (AsyncResource !== undefined) return new AsyncResource('TypedEventsCall');
  let runInAsyncScope!: SavedContext['runInAsyncScope'];
  void new Promise<() => void>((resolve) => (runInAsyncScope = resolve)).then((action) => action());
  return { runInAsyncScope, emitDestroy() {} };
}
