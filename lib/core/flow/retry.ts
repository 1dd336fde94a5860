import type { BusHooks } from '../observing/bus-hooks.js';
import { isShuttingDown, type BusStatus } from '../contracts/bus-status.js';
import { onTimeout } from '../support/cancellation.js';
import { escapeText } from '../support/text.js';
import { toNativePromise } from '../support/values.js';
import { Backlog, DEFAULT_MAX_QUEUED } from '../queues/backlog.js';
import type { FlowTimers } from '../queues/flow-timers.js';
import { delayAfter, withCause } from '../contracts/retry-policy.js';
import { type FlowSettings, hasQueue } from '../contracts/flow-settings.js';
import type { FlowControlledCall, FlowStage } from '../queues/flow-controlled-call.js';

/**
 * How long in ms a retry waits for an earlier, timed-out attempt to finish. After this time the
 * call fails with the timeout error.
 */
const TIMED_OUT_ATTEMPT_MAX_WAIT = 30_000;

/**
 * Implements `retry`: runs the next stage again after each failure, and fails with the last error
 * when no attempts remain.
 */
export function retryStage(
  next: FlowStage,
  settings: FlowSettings,
  { flowTimers, hooks, status }: { flowTimers: FlowTimers; hooks: BusHooks; status: BusStatus },
): FlowStage {
  const { key, concurrency = 1, maxQueued = Infinity } = settings;
  // If calls run one at a time or are ordered by key, a retry must not overlap a timed-out attempt
  // that is still running.
  const isExclusive = hasQueue(settings) && (concurrency === 1 || key !== undefined);
  // Apply `maxQueued` to the calls waiting for a retry only if the listener has no queue. With a
  // queue, a call keeps its concurrency slot between attempts, and `maxQueued` limits the queue.
  const backlog = hasQueue(settings) || maxQueued === Infinity ? undefined : new Backlog(maxQueued);
  let waitingCalls = 0;
  let hasLoggedPileUp = false;

  function runAttempt(flowCall: FlowControlledCall, attempt: number): unknown {
    flowCall.details = { attempt };
    return next(flowCall);
  }

  async function waitForRetry(flowCall: FlowControlledCall, delay: number): Promise<void> {
    try {
      backlog?.add(flowCall);
    } catch (overflow) {
      throw withCause(overflow, flowCall.failedAttempt!.error);
    }
    waitingCalls++;
    if (waitingCalls >= DEFAULT_MAX_QUEUED && backlog === undefined) logPileUp(flowCall);
    flowCall.waitsIn = 'retry';
    await new Promise<void>((resolve) => flowTimers.after(delay, resolve));
    flowCall.waitsIn = undefined;
    waitingCalls--;
    backlog?.remove(flowCall);
  }

  function logPileUp({ call }: FlowControlledCall): void {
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

  async function retry(
    flowCall: FlowControlledCall,
    firstError: unknown,
    isLast: boolean,
  ): Promise<unknown> {
    const policy = flowCall.settings.retry!;
    let error = firstError;
    for (let attempt = 1; ; attempt++) {
      if (isLast || flowCall.call.shutdownError !== undefined) throw error;
      const delay = delayAfter(policy, attempt, error);
      if (delay === false) throw error;
      flowCall.failedAttempt = { attempt, error };
      await waitForRetry(flowCall, delay);
      if (
        isExclusive &&
        flowCall.timedOutAttempts &&
        !(await endsInTime(flowCall.timedOutAttempts))
      )
        throw error;
      isLast = isLastAttemptOfShutdown(flowCall);
      try {
        return await runAttempt(flowCall, attempt + 1);
      } catch (failure) {
        error = failure;
      }
    }
  }

  /**
   * Whether to stop retrying after this attempt. Shutdown skips retry delays, so unlimited attempts
   * would otherwise loop until the shutdown timeout.
   */
  function isLastAttemptOfShutdown(flowCall: FlowControlledCall): boolean {
    return flowCall.settings.retry!.attempts === Infinity && isShuttingDown(status);
  }

  return (flowCall) => {
    if (flowCall.call.event.isRetriedByTransport) return next(flowCall);
    const isLast = isLastAttemptOfShutdown(flowCall);
    try {
      const result = runAttempt(flowCall, 1);
      return (
        toNativePromise(result)?.catch((error: unknown) => retry(flowCall, error, isLast)) ?? result
      );
    } catch (error) {
      return retry(flowCall, error, isLast);
    }
  };
}

function endsInTime(timedOutAttempts: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const stopTimer = onTimeout(TIMED_OUT_ATTEMPT_MAX_WAIT, () => resolve(false));
    void timedOutAttempts.then(() => resolve(true)).then(stopTimer);
  });
}
