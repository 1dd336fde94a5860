import { inspect } from 'node:util';
import { afterEach } from '@jest/globals';

/** Below Jest's 30 s, so that a wait explains its failure before the test times out. */
export const WAIT_TIMEOUT = 25_000;

// Captured on import, so that fake timers cannot stop a timeout.
const { setTimeout, clearTimeout } = globalThis;

const pendingWaits = new Set<() => void>();
afterEach(() => pendingWaits.forEach((cancel) => cancel()));

/**
 * Runs `wait`, and rejects with the text from `explain` after `timeout` ms of real time.
 * A wait that is still pending when the test ends is cancelled and never settles.
 */
export function withTimeout(
  wait: (signal: AbortSignal) => Promise<any>,
  timeout: number,
  explain: () => string,
) {
  // Created here, so that the stack trace points at the caller and not at the timer.
  const callSite = new Error().stack.replace(/^.*/, '');
  return new Promise<any>((resolve, reject) => {
    const controller = new AbortController();
    const timer = setTimeout(() => {
      const error = new Error(`Timed out after ${timeout} ms ${explain()}`);
      error.stack = `Error: ${error.message}${callSite}`;
      cancel();
      reject(error);
    }, timeout);
    /** Returns whether the wait was still pending. */
    function cancel() {
      clearTimeout(timer);
      controller.abort();
      return pendingWaits.delete(cancel);
    }
    pendingWaits.add(cancel);
    wait(controller.signal).then(
      (value) => cancel() && resolve(value),
      (error) => cancel() && reject(error),
    );
  });
}

/** Resolves with the first truthy answer of `condition`, and awaits `pause` between calls. */
export function poll(condition: () => unknown, pause: () => unknown, timeout = WAIT_TIMEOUT) {
  let calls = 0;
  let answers = 0;
  let lastAnswer: unknown;
  async function repeat(signal: AbortSignal) {
    while (!signal.aborted) {
      calls++;
      lastAnswer = await condition();
      answers++;
      if (lastAnswer) return lastAnswer;
      if (!signal.aborted) await pause();
    }
  }
  return withTimeout(repeat, timeout, () => {
    const last = answers ? inspect(lastAnswer) : 'none';
    return `waiting until: ${condition}\nLast answer: ${last} (${answers} of ${calls} calls answered)`;
  });
}

export function listReceived(lines: string[]) {
  return lines.length
    ? `Received:${lines.map((line) => `\n- ${line}`).join('')}`
    : 'Received none.';
}
