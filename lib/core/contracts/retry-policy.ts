// Retry rules shared by local listeners and by consumer groups on a transport.
import { InvalidArgumentError } from '../common/errors.js';
import { check, FINITE_DURATION } from '../common/option-rules.js';
import { isError, isThenable, noop } from '../support/values.js';

export interface RetryPolicy {
  /** Total attempts, including the first. May be `Infinity`. */
  readonly attempts: number;
  readonly delay?: number | ((attempt: number, error: unknown) => unknown);
  readonly when?: (error: unknown) => unknown;
}

/**
 * Exponential backoff: the delay in ms after `attempt`, starting at `first` and doubling each time.
 */
export function backoff(first: number, attempt: number): number {
  return first * 2 ** Math.min(attempt - 1, 30);
}

/**
 * Returns the delay in ms before the next attempt, or `false` if the call must not be retried.
 *
 * @throws Any error from the policy's `when` or `delay` function, with the listener's error as the
 * `cause`.
 */
export function delayAfter(policy: RetryPolicy, attempt: number, error: unknown): number | false {
  const { attempts, delay = 1000, when } = policy;
  if (attempt >= attempts) return false;
  try {
    if (when !== undefined && !requireSynchronous(when(error), 'when')) return false;
    if (typeof delay === 'number') return backoff(delay, attempt);
    const result = requireSynchronous(delay(attempt, error), 'delay');
    // Clamp to zero, because a delay computed from a Retry-After date is negative once the date has
    // passed.
    const ms = typeof result === 'number' ? Math.max(0, result) : result;
    check(ms, FINITE_DURATION, 'result of the "delay" of "retry"');
    return ms as number;
  } catch (failure) {
    throw withCause(failure, error);
  }
}

/**
 * Sets the listener's error as the `cause` of the error that stopped the retries, so that both are
 * reported.
 */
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
