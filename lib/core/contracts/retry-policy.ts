// When to try again, for a listener here and for a group on a transport alike.
import { InvalidArgumentError } from '../common/errors.js';
import { check, FINITE_DURATION } from '../common/option-rules.js';
import { isError, isThenable, noop } from '../support/values.js';

export interface RetryPolicy {
  /** Total attempts, including the first. May be `Infinity`. */
  readonly attempts: number;
  readonly delay?: number | ((attempt: number, error: unknown) => unknown);
  readonly when?: (error: unknown) => unknown;
}

/** The ms to wait after the nth attempt: `first`, and then twice as long each time. */
export function backoff(first: number, attempt: number): number {
  return first * 2 ** Math.min(attempt - 1, 30);
}

/**
 * The ms until the next attempt, or `false` if there is none.
 *
 * @throws What the `when` or `delay` function throws, with the listener's error as its `cause`.
 */
export function delayAfter(policy: RetryPolicy, attempt: number, error: unknown): number | false {
  const { attempts, delay = 1000, when } = policy;
  if (attempt >= attempts) return false;
  try {
    if (when !== undefined && !requireSynchronous(when(error), 'when')) return false;
    if (typeof delay === 'number') return backoff(delay, attempt);
    const result = requireSynchronous(delay(attempt, error), 'delay');
    // A Retry-After date may have passed already.
    const ms = typeof result === 'number' ? Math.max(0, result) : result;
    check(ms, FINITE_DURATION, 'result of the "delay" of "retry"');
    return ms as number;
  } catch (failure) {
    throw withCause(failure, error);
  }
}

/** Attaches the listener's own error to the error that ends its retries, so that neither is lost. */
export function withCause(failure: unknown, cause: unknown): unknown {
  if (failure !== cause && isError(failure) && !('cause' in failure)) {
    Reflect.set(failure, 'cause', cause);
  }
  return failure;
}

function requireSynchronous(result: unknown, option: string): unknown {
  if (!isThenable(result)) return result;
  result.then(noop, noop);
  throw new InvalidArgumentError(
    `The "${option}" of "retry" must be synchronous, but returned a promise.`,
  );
}
