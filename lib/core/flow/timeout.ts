import type { GatedCall } from '../delivery/gate.js';
import { HandlerTimeoutError } from '../errors.js';
import { onTimeout } from '../support/cancellation.js';
import { escapeText, quote } from '../support/text.js';
import { isError, promiseOf } from '../support/values.js';
import type { Stage } from './stage.js';

/**
 * `timeout`: fails an attempt that takes too long, and aborts its signal.
 *
 * @param reportLate Takes what such an attempt fails with later, unless that only echoes the abort.
 */
export function timeoutStage(
  next: Stage,
  timeout: number,
  reportLate: (error: unknown, call: GatedCall) => void,
): Stage {
  return (passage) => {
    const { call } = passage;
    const controller = new AbortController();
    const { signal } = controller;
    passage.details = { ...passage.details, signal };
    const result = next(passage);
    const running = promiseOf(result);
    if (running === undefined) return result;

    return new Promise((resolve, reject) => {
      const stopTimer = onTimeout(timeout, () => {
        const error = new HandlerTimeoutError(
          `${escapeText(call.handler)} outlasted its "timeout" of ${timeout} ms on ` +
            `${quote(call.event.name)}. To stop its work too, pass on "envelope.signal".`,
        );
        passage.overrun = Promise.all([passage.overrun, ended]);
        reject(error);
        controller.abort(error);
      });
      const fail = (error: unknown): void => {
        if (!signal.aborted) reject(error);
        else if (!echoes(error, signal)) reportLate(error, call);
      };
      const ended = running.then(resolve, fail).then(stopTimer);
    });
  };
}

function echoes(error: unknown, { reason }: AbortSignal): boolean {
  return (
    error === reason || (isError(error) && (error.name === 'AbortError' || error.cause === reason))
  );
}
