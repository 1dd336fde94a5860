// Reads async stack traces, for the questions that no state can answer.
import type { Wait } from '../core/internal.js';
import { noop, passesThrough } from '../core/shared.js';
import { STARTUP_FUNCTIONS } from './nest-internals.js';

/** The stack of the async functions that await the caller, as far as V8 can follow them. */
export async function asyncStack(): Promise<string> {
  await undefined;
  return fullStack();
}

/**
 * Whether a hook or a factory awaits this very wait. Only the stack tells that from a wait that
 * floats beside a slow hook. It ends at a promise with several subscribers, so `false` is no proof.
 */
export async function isAwaitedByStartup(wait: Wait): Promise<boolean> {
  return passesThrough(await awaitersOf(wait), STARTUP_FUNCTIONS);
}

/**
 * The async stack trace of whoever awaits a wait. V8 builds such a trace by following what is
 * chained to the running function, so this chains the wait to one that never returns.
 */
function awaitersOf(wait: Wait): Promise<string> {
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
