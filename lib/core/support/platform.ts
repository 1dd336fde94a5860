import { onTimeout, type Schedule } from './cancellation.js';

// What core uses of Node where it finds it. Nothing is imported, so core also loads in a browser.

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

/** `AsyncLocalStorage`, on Node 20.16 and later. */
export function builtInContext(): AsyncContextType | undefined {
  const hooks = builtIn('node:async_hooks') as { AsyncLocalStorage: AsyncContextType } | undefined;
  return hooks?.AsyncLocalStorage;
}

// Taken at load, so that fake timers neither stall these nor fire them by skipping ahead.
const {
  setTimeout: startTimer,
  clearTimeout: stopTimer,
  setImmediate: startTask,
} = (builtIn('node:timers') ?? globalThis) as Timers;

export const realTimer: Schedule = (callback, delay) => {
  const timer = startTimer(callback, delay);
  return () => stopTimer(timer);
};

/** Calls back in a later turn of the event loop, without a timer's millisecond where it can. */
export function inNextTask(callback: () => void): void {
  if (startTask) startTask(callback);
  else startTimer(callback, 0);
}

/** Real time, by a timer that does not keep the process alive. */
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

/** Resolves when the microtasks that are due, and what they lead to, have run. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => realTimer(resolve, 0));
}

/** An asynchronous context, kept for one action. */
export interface SavedContext {
  runInAsyncScope(action: () => void): void;
  emitDestroy(): void;
}

const { AsyncResource } = (builtIn('node:async_hooks') ?? {}) as {
  AsyncResource?: new (type: string) => SavedContext;
};

/** Saves the context of the calling code. Before Node 20.16 the action runs a microtask late. */
export function saveContext(): SavedContext {
  // Far less memory than a promise, which decides the speed of a long queue.
  if (AsyncResource !== undefined) return new AsyncResource('TypedEventsCall');
  let runInAsyncScope!: SavedContext['runInAsyncScope'];
  void new Promise<() => void>((resolve) => (runInAsyncScope = resolve)).then((action) => action());
  return { runInAsyncScope, emitDestroy() {} };
}
