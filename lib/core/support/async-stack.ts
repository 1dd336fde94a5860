// Reads V8's async stack traces, which list the async functions that await the running code.
import { noop } from './values.js';

interface StackFrame {
  getFunctionName(): string | null;
}

/**
 * Runs `read` with an async stack trace that lists the awaiters of a pending promise. V8 builds the trace
 * by following what is chained to the running function, so this chains the promise to a function that
 * never returns.
 *
 * @param resolve The promise's own resolve function, not a wrapper of it. It is never called.
 */
export function runChainedTo<Result>(
  resolve: (value: never) => void,
  read: () => Result,
): Promise<Result> {
  return new Promise((giveResult) => {
    const probe = async (): Promise<never> => {
      await undefined;
      giveResult(read());
      return await new Promise<never>(noop);
    };
    void probe().then(resolve);
  });
}

/** The stack of the calling code as text, however deep it is. */
export function fullStack(): string {
  return String(withErrorSetting('stackTraceLimit', Infinity, () => new Error()).stack);
}

/** The function names in the calling code's stack, unchanged by source maps. Empty outside V8. */
export function asyncFunctionNames(): string[] {
  const listNames = (_error: Error, frames: StackFrame[]): string[] =>
    frames.map((frame) => frame.getFunctionName() ?? '');
  const names: unknown = withErrorSetting('prepareStackTrace', listNames, () =>
    withErrorSetting('stackTraceLimit', Infinity, () => new Error().stack),
  );
  return Array.isArray(names) ? names : [];
}

function withErrorSetting<Result>(name: string, value: unknown, action: () => Result): Result {
  const previous: unknown = Reflect.get(Error, name);
  Reflect.set(Error, name, value);
  try {
    return action();
  } finally {
    Reflect.set(Error, name, previous);
  }
}
