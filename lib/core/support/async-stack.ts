// Reads V8's async stack traces, which list the async functions that await the running code.
import { noop } from './values.js';

interface StackFrame {
  getFunctionName(): string | null;
}

/**
 * Runs `read` so that a stack trace taken inside `read` lists the async functions that await a
 * given pending promise.
 *
 * V8 builds an async stack trace by following the promises chained to the running function. `read`
 * therefore runs inside an async function whose promise is chained to the pending promise. The
 * async function never finishes, so the pending promise is not affected.
 *
 * @param resolve The pending promise's own resolve function, not a wrapper. It is never called.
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

/** Returns the caller's stack trace as text, ignoring `Error.stackTraceLimit`. */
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
