import type { Wait } from '../core/internal.js';
import { noop } from '../core/shared.js';

/** The stack of the async functions that await the caller, as far as V8 can follow them. */
export async function asyncStack(): Promise<string> {
  await undefined;
  return fullStack();
}

/**
 * The async stack trace of whoever awaits a wait. V8 builds such a trace by following what is
 * chained to the running function, so this chains the wait to one that never returns.
 */
export function awaitersOf(wait: Wait): Promise<string> {
  return new Promise((resolve) => {
    const probe = async (): Promise<void> => {
      await undefined;
      resolve(fullStack());
      await new Promise(noop);
    };
    void probe().then(wait.resolve);
  });
}

function fullStack(): string {
  const limit = Error.stackTraceLimit;
  Error.stackTraceLimit = Infinity;
  const trace = new Error();
  Error.stackTraceLimit = limit;
  return String(trace.stack);
}
