import { isThenable } from '../support/values.js';

/** Takes over what an `around` hook lets go of. */
interface LateCallHandlers {
  /** Runs a listener that the hook starts after it has ended, and returns what `next` should. */
  startLate(): unknown;
  /** Takes the failure of a listener that the hook has stopped waiting for. */
  failedLate(error: unknown): void;
}

/** Runs an `around` hook. If it drops what `next` returned, the listener's result still counts. */
export function runAround(
  hook: (next: () => unknown) => unknown,
  invoke: () => unknown,
  late: LateCallHandlers,
): unknown {
  let listenerResult: unknown;
  /** What the call ends with, once the hook has ended. */
  let finalResult: { readonly value: unknown } | undefined;
  const end = (value: unknown): unknown => (finalResult = { value }).value;

  const next = (): unknown => {
    if (finalResult !== undefined) return late.startLate();
    const result = (listenerResult = invoke());
    // The hook may go on for a while before we get to the promise, or may end without it.
    if (result instanceof Promise) {
      result.catch((error: unknown) => {
        if (finalResult !== undefined && finalResult.value !== result) late.failedLate(error);
      });
    }
    return result;
  };
  const rethrow = (error: unknown): never => {
    end(undefined);
    throw error;
  };

  try {
    const hookResult = hook(next);
    if (hookResult === listenerResult || !isThenable(hookResult)) {
      return end(
        hookResult === undefined || isThenable(listenerResult) ? listenerResult : hookResult,
      );
    }
    return Promise.resolve(hookResult).then(
      (value) => end(value === undefined ? listenerResult : value),
      rethrow,
    );
  } catch (error) {
    return rethrow(error);
  }
}
