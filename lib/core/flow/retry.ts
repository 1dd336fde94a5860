import { onTimeout } from '../support/cancellation.js';
import { promiseOf } from '../support/values.js';
import type { Clock } from './clock.js';
import { delayAfter } from './retry-policy.js';
import type { Passage, Stage } from './stage.js';

/** How long an attempt waits for one that has timed out, before the call fails with that timeout. */
const OVERRUN_LIMIT = 30_000;

/**
 * `retry`: goes on again after each failure, and fails with the last.
 *
 * @param isExclusive Whether calls are to run one at a time, which then holds for attempts too.
 */
export function retryStage(next: Stage, clock: Clock, isExclusive: boolean): Stage {
  function run(passage: Passage, attempt: number): unknown {
    passage.details = { attempt };
    return next(passage);
  }

  async function retry(passage: Passage, firstError: unknown): Promise<unknown> {
    const { call, settings } = passage;
    for (let [attempt, error] = [1, firstError]; ;) {
      const delay = call.givenUpWith === undefined && delayAfter(settings.retry!, attempt, error);
      if (delay === false) throw error;
      await new Promise<void>((resolve) => clock.after(delay, resolve));
      if (isExclusive && passage.overrun && !(await endsInTime(passage.overrun))) throw error;
      try {
        return await run(passage, ++attempt);
      } catch (failure) {
        error = failure;
      }
    }
  }

  return (passage) => {
    if (passage.call.event.isRetriedByTransport) return next(passage);
    try {
      const result = run(passage, 1);
      return promiseOf(result)?.catch((error: unknown) => retry(passage, error)) ?? result;
    } catch (error) {
      return retry(passage, error);
    }
  };
}

function endsInTime(overrun: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const stopTimer = onTimeout(OVERRUN_LIMIT, () => resolve(false));
    void overrun.then(() => resolve(true)).then(stopTimer);
  });
}
