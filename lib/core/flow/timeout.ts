import type { ControlledCall } from '../contracts/flow-control.js';
import { HandlerTimeoutError } from '../common/errors.js';
import { onTimeout, type Schedule } from '../support/cancellation.js';
import { escapeText, quote } from '../support/text.js';
import { isError, noop, toNativePromise } from '../support/values.js';
import type { FlowStage } from '../queues/flow-controlled-call.js';

/**
 * Like `setTimeout`, but faster when timers are repeatedly started and cancelled. Node keeps one
 * internal list of timers per delay, and normally deletes the list when it becomes empty. Calling
 * `unref` before `clearTimeout` makes Node keep the list, which is expensive to recreate.
 */
const scheduleKeepingTimerList: Schedule = (callback, delay) => {
  const timer = setTimeout(callback, delay);
  return () => {
    (timer as { unref?(): void }).unref?.();
    clearTimeout(timer);
  };
};

/**
 * Implements `timeout`: fails an attempt that takes too long, and aborts the attempt's signal.
 *
 * @param reportLate Receives an error that the listener throws after the timeout, unless the abort
 * itself caused the error.
 */
export function timeoutStage(
  next: FlowStage,
  timeout: number,
  reportLate: (error: unknown, call: ControlledCall) => void,
): FlowStage {
  return (flowCall) => {
    const { call, runner } = flowCall;
    // Creating an AbortController costs more than the rest of the call, so skip it unless an
    // envelope will expose the signal.
    const controller = runner.usesEnvelope(call) ? new AbortController() : undefined;
    if (controller) flowCall.details = { ...flowCall.details, signal: controller.signal };
    const result = next(flowCall);
    const running = toNativePromise(result);
    if (running === undefined) return result;

    return new Promise((resolve, reject) => {
      let timeoutError: HandlerTimeoutError | undefined;
      let endOverrun: () => void = noop;
      const expire = (): void => {
        timeoutError = new HandlerTimeoutError(
          `${escapeText(call.handler)} outlasted its "timeout" of ${timeout} ms on ` +
            `${quote(call.event.name)}. To stop its work too, pass on "envelope.signal".`,
        );
        const timedOutAttempts = new Promise<void>((resolve) => (endOverrun = resolve));
        flowCall.timedOutAttempts = Promise.all([flowCall.timedOutAttempts, timedOutAttempts]);
        reject(timeoutError);
        controller?.abort(timeoutError);
      };
      const stopTimer = onTimeout(timeout, expire, scheduleKeepingTimerList);
      const succeed = (value: unknown): void => {
        stopTimer();
        endOverrun();
        resolve(value);
      };
      const fail = (error: unknown): void => {
        stopTimer();
        endOverrun();
        if (timeoutError === undefined) reject(error);
        else if (!isCausedByAbort(error, timeoutError)) reportLate(error, call);
      };
      flowCall.attemptChainEnd = running.then(succeed, fail);
    });
  };
}

function isCausedByAbort(error: unknown, reason: Error): boolean {
  return (
    error === reason || (isError(error) && (error.name === 'AbortError' || error.cause === reason))
  );
}
