import { POSTPONED } from '../contracts/flow-control.js';
import { inNextTask } from '../support/platform.js';
import type { FlowStage } from '../queues/flow-call.js';

/** `defer`: goes on once the emitting code has returned, in a microtask or in a task. */
export function deferStage(next: FlowStage, defer: true | 'task'): FlowStage {
  return (flowCall) => {
    const resume = (): void => flowCall.resume(next);
    flowCall.waitsIn = 'queue';
    if (defer === 'task') inNextTask(resume);
    else void Promise.resolve().then(resume);
    return POSTPONED;
  };
}
