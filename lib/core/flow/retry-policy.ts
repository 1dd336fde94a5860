// When to try again, for a listener here and for a group on a transport alike.
import { InvalidArgumentError } from '../errors.js';
import { isError, isThenable, noop } from '../support/values.js';

export interface RetryPolicy {
  /** How many in all, with the first. */
  readonly attempts: number;
  readonly delay?: number;
  readonly when?: (error: unknown) => unknown;
}

/** The ms to wait after the nth attempt: `first`, and then twice as long each time. */
export function backoff(first: number, attempt: number): number {
  return first * 2 ** Math.min(attempt - 1, 30);
}

/** The ms until the next attempt, or `false` if there is none. Throws if `when` does. */
export function delayAfter(policy: RetryPolicy, attempt: number, error: unknown): number | false {
  const { attempts, delay = 1000, when } = policy;
  return attempt < attempts && (when === undefined || ask(when, error)) && backoff(delay, attempt);
}

function ask(when: (error: unknown) => unknown, error: unknown): boolean {
  try {
    const verdict = when(error);
    if (!isThenable(verdict)) return Boolean(verdict);
    verdict.then(noop, noop);
    throw new InvalidArgumentError(
      'The "when" of "retry" must be synchronous, but returned a promise.',
    );
  } catch (failure) {
    // So that the listener's own error is not lost.
    if (failure !== error && isError(failure) && !('cause' in failure))
      Reflect.set(failure, 'cause', error);
    throw failure;
  }
}
