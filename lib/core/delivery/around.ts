import { isThenable } from '../support/values.js';

/** Callbacks for a listener that starts or fails after its `around` hook has finished. */
interface LateCallHandlers {
  /**
   * Runs the listener when the hook calls `next` after the hook has finished. Returns the result
   * for `next`.
   */
  startLate(): unknown;
  /**
   * Receives the error of a listener that fails after the hook has stopped waiting for the
   * listener.
   */
  failedLate(error: unknown): void;
}

/**
 * Runs a listener inside an `around` hook. The listener's result is used even if the hook does not
 * return the result of `next`.
 */
export function runAround(
  hook: (next: () => unknown) => unknown,
  invoke: () => unknown,
  late: LateCallHandlers,
): unknown {
  let listenerResult: unknown;
  /** The result of the whole call. Set once the hook has finished. */
  let finalResult: { readonly value: unknown } | undefined;
  const end = (value: unknown): unknown => {
    finalResult = { value };
    return value;
  };

  const next = (): unknown => {
    if (finalResult !== undefined) return late.startLate();
    const result = invoke();
    listenerResult = result;
    // Attach a rejection handler now, to avoid an unhandled rejection: the hook may await the
    // listener's promise only later, or never.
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
