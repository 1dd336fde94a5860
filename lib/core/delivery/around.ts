import { isThenable } from '../support/values.js';

/** Takes over what an `around` hook lets go of. */
interface LateCalls {
  /** Runs a listener that the hook starts after it has ended, and returns what `next` should. */
  startLate(): unknown;
  /** Takes the failure of a listener that the hook has stopped waiting for. */
  failedLate(error: unknown): void;
}

/** Runs an `around` hook. If it drops what `next` returned, the listener's result still counts. */
export function runAround(
  hook: (next: () => unknown) => unknown,
  invoke: () => unknown,
  late: LateCalls,
): unknown {
  let inner: unknown;
  /** What the call ends with, once the hook has ended. */
  let ending: { readonly value: unknown } | undefined;
  const end = (value: unknown): unknown => (ending = { value }).value;

  const next = (): unknown => {
    if (ending !== undefined) return late.startLate();
    const result = (inner = invoke());
    // The hook may go on for a while before we get to the promise, or may end without it.
    if (result instanceof Promise) {
      result.catch((error: unknown) => {
        if (ending !== undefined && ending.value !== result) late.failedLate(error);
      });
    }
    return result;
  };
  const rethrow = (error: unknown): never => {
    end(undefined);
    throw error;
  };

  try {
    const outer = hook(next);
    if (outer === inner || !isThenable(outer)) {
      return end(outer === undefined || isThenable(inner) ? inner : outer);
    }
    return Promise.resolve(outer).then(
      (value) => end(value === undefined ? inner : value),
      rethrow,
    );
  } catch (error) {
    return rethrow(error);
  }
}
