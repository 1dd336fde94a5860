// Reads async stack traces, for the questions that no state can answer.
import type { MonitoredWait } from '../../core/internal.js';
import { fullStack, hasFrameOf, runChainedTo } from '../../core/shared.js';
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
export async function isAwaitedByStartup(wait: MonitoredWait): Promise<boolean> {
  return hasFrameOf(await runChainedTo(wait.resolve, fullStack), STARTUP_FUNCTIONS);
}
