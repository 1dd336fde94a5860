import { POSTPONED } from '../contracts/flow-control.js';
import { inNextTask } from '../support/platform.js';
import type { FlowStage } from '../queues/flow-controlled-call.js';

/**
 * Implements `defer`: runs the next stage after the emitting code has returned, in a microtask or
 * in a later event loop turn.
 */
export function deferStage(next: FlowStage, defer: true | 'task'): FlowStage {
  return (flowCall) => {
    const resume = (): void => flowCall.resume(next);
    flowCall.waitsIn = 'queue';
    if (defer === 'task') inNextTask(resume);
    else void Promise.resolve().then(resume);
    return POSTPONED;
  };
}
