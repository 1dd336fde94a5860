import { promiseOf } from '../support/values.js';
import type { Clock } from './clock.js';
import { delayAfter } from './retry-policy.js';
import type { Passage, Stage } from './stage.js';

/** `retry`: goes on again after each failure, and fails with the last. */
export function retryStage(next: Stage, clock: Clock): Stage {
  function run(passage: Passage, attempt: number): unknown {
    passage.details = { attempt };
    return next(passage);
  }

  async function retry(passage: Passage, firstError: unknown): Promise<unknown> {
    const { call, settings, key } = passage;
    for (let [attempt, error] = [1, firstError]; ;) {
      const delay = call.givenUpWith === undefined && delayAfter(settings.retry!, attempt, error);
      if (delay === false) throw error;
      await new Promise<void>((resolve) => clock.after(delay, resolve));
      // One at a time for a key holds for attempts too.
      if (key !== undefined) await passage.overrun;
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
