import { TypedEventBus } from 'nestjs-typed-events/core';

export function deferred<T = void>() {
  let resolve!: (value: T) => void;
  let reject!: (reason: unknown) => void;
  const promise = new Promise<T>((...settle) => ([resolve, reject] = settle));
  return { promise, resolve, reject };
}

/** Lets everything that is already due run: microtasks, and one turn of the event loop. */
export const turn = () => new Promise((resolve) => setImmediate(resolve));

/** Whether a promise is unsettled after all that is already due has run. */
export const isPending = (promise: Promise<unknown>) =>
  Promise.race([Promise.allSettled([promise]).then(() => false), turn().then(() => true)]);

export const never = () => new Promise<never>(() => {});

export const throwing = (error: unknown) => () => {
  throw error;
};

/** What a promise rejects with. Fails the test if it resolves. */
export const rejection = (promise: Promise<unknown>): Promise<any> =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, but got ${String(value)}`)),
    (error) => error,
  );

/** A bus, and what has reached its `onError`. */
export function watchedBus(options = {}) {
  const failures: any[] = [];
  const bus = new TypedEventBus({
    onError: (error, context) => failures.push({ error, ...context }),
    ...options,
  });
  return { bus, failures };
}

export async function collect<T>(source: AsyncIterable<T>) {
  const values: T[] = [];
  for await (const value of source) values.push(value);
  return values;
}

/** Stands for work that takes time, such as a query. Never a way to wait for the bus. */
export const work = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

export const range = (length: number) => Array.from({ length }, (_, n) => n);
