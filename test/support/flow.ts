import { afterEach, beforeEach, jest } from '@jest/globals';
import { deferred } from './helpers.js';

/** Fake timers for each test of a file. */
export function useFakeTime() {
  beforeEach(() => void jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] }));
  afterEach(() => void jest.useRealTimers());
  return (ms: number) => jest.advanceTimersByTimeAsync(ms);
}

// A queue that a test leaves standing would warn 30 s later, in the middle of another file.
const releases = [];
afterEach(() => releases.splice(0).forEach((release) => release()));

/** A listener whose calls run until the test ends them, by their first argument. */
export function manual() {
  const [started, calls] = [[], new Map()];
  let isOver = false;
  releases.push(() => ((isOver = true), calls.forEach((call) => call.resolve())));
  function listener(value) {
    if (isOver) return undefined;
    started.push(value);
    calls.set(value, deferred());
    return calls.get(value).promise;
  }
  const turn = () => new Promise((resolve) => setImmediate(resolve));
  const end = (value, result?) => (calls.get(value).resolve(result), turn());
  const fail = (value, error) => (calls.get(value).reject(error), turn());
  return { listener, started, end, fail };
}
