import type { Hooks } from '../observing/bus-hooks.js';
import { isShuttingDown, type Status } from '../contracts/bus-status.js';
import { onTimeout } from '../support/cancellation.js';
import { escapeText } from '../support/text.js';
import { promiseOf } from '../support/values.js';
import { Backlog, DEFAULT_MAX_QUEUED } from '../queues/backlog.js';
import type { Clock } from '../queues/flow-timers.js';
import { delayAfter, withCause } from '../contracts/retry-policy.js';
import { type FlowSettings, hasQueue } from '../contracts/flow-settings.js';
import type { Passage, Stage } from '../queues/flow-call.js';

/** How long an attempt waits for one that has timed out, before the call fails with that timeout. */
const OVERRUN_LIMIT = 30_000;

/** `retry`: goes on again after each failure, and fails with the last. */
export function retryStage(
  next: Stage,
  settings: FlowSettings,
  { clock, hooks, status }: { clock: Clock; hooks: Hooks; status: Status },
): Stage {
  const { key, concurrency = 1, maxQueued = Infinity } = settings;
  // Where calls run one at a time, the attempts of one call must not overlap either.
  const isExclusive = hasQueue(settings) && (concurrency === 1 || key !== undefined);
  // With a queue, a call keeps its slot between attempts, and `maxQueued` bounds the queue instead.
  const backlog = hasQueue(settings) || maxQueued === Infinity ? undefined : new Backlog(maxQueued);
  let waitingCalls = 0;
  let hasLoggedPileUp = false;

  function runAttempt(passage: Passage, attempt: number): unknown {
    passage.details = { attempt };
    return next(passage);
  }

  async function waitForRetry(passage: Passage, delay: number): Promise<void> {
    try {
      backlog?.add(passage);
    } catch (overflow) {
      throw withCause(overflow, passage.failedAttempt!.error);
    }
    if (++waitingCalls >= DEFAULT_MAX_QUEUED && backlog === undefined) logPileUp(passage);
    passage.waitsIn = 'retry';
    await new Promise<void>((resolve) => clock.after(delay, resolve));
    passage.waitsIn = undefined;
    waitingCalls--;
    backlog?.remove(passage);
  }

  function logPileUp({ call }: Passage): void {
    if (hasLoggedPileUp) return;
    hasLoggedPileUp = true;
    const fix = hasQueue(settings)
      ? 'Lower "retry.attempts" or "retry.delay" to free them sooner.'
      : 'Set "maxQueued" to bound them.';
    hooks.log.error(
      `${DEFAULT_MAX_QUEUED} calls of ${escapeText(call.handler)} are waiting for a retry. None is ` +
        `dropped, so each holds its event in memory. ${fix}`,
    );
  }

  async function retry(passage: Passage, firstError: unknown, isLast: boolean): Promise<unknown> {
    const policy = passage.settings.retry!;
    let error = firstError;
    for (let attempt = 1; ; attempt++) {
      if (isLast || passage.call.givenUpWith !== undefined) throw error;
      const delay = delayAfter(policy, attempt, error);
      if (delay === false) throw error;
      passage.failedAttempt = { attempt, error };
      await waitForRetry(passage, delay);
      if (isExclusive && passage.overrun && !(await endsInTime(passage.overrun))) throw error;
      isLast = isLastAttemptOfShutdown(passage);
      try {
        return await runAttempt(passage, attempt + 1);
      } catch (failure) {
        error = failure;
      }
    }
  }

  /** Shutdown skips the delays, so unlimited attempts would spin until it gives up. */
  function isLastAttemptOfShutdown(passage: Passage): boolean {
    return passage.settings.retry!.attempts === Infinity && isShuttingDown(status);
  }

  return (passage) => {
    if (passage.call.event.isRetriedByTransport) return next(passage);
    const isLast = isLastAttemptOfShutdown(passage);
    try {
      const result = runAttempt(passage, 1);
      return promiseOf(result)?.catch((error: unknown) => retry(passage, error, isLast)) ?? result;
    } catch (error) {
      return retry(passage, error, isLast);
    }
  };
}

function endsInTime(overrun: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const stopTimer = onTimeout(OVERRUN_LIMIT, () => resolve(false));
    void overrun.then(() => resolve(true)).then(stopTimer);
  });
}
