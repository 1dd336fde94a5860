// Reads async stack traces to find out who is awaiting a promise, which no other state reveals.
import type { MonitoredWait } from '../../core/internal.js';
import { fullStack, hasFrameOf, runChainedTo } from '../../core/shared.js';
import { STARTUP_FUNCTIONS } from './nest-internals.js';

/** The stack of the async functions that await the caller, as far as V8 can follow them. */
export async function asyncStack(): Promise<string> {
  await undefined;
  return fullStack();
}

/**
 * Whether an init hook or a provider factory is awaiting `wait`. Only the async stack distinguishes
 * that case from an unawaited wait that is pending while some hook is slow. V8 cuts the stack at a
 * promise with several subscribers, so the result can be a false negative.
 */
export async function isAwaitedByStartup(wait: MonitoredWait): Promise<boolean> {
  return hasFrameOf(await runChainedTo(wait.resolve, fullStack), STARTUP_FUNCTIONS);
}
