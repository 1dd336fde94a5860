import { WAITS } from '../contracts/flow-control.js';
import { inNextTask } from '../support/platform.js';
import type { Stage } from '../queues/flow-call.js';

/** `defer`: goes on once the emitting code has returned, in a microtask or in a task. */
export function deferStage(next: Stage, defer: true | 'task'): Stage {
  return (passage) => {
    const resume = (): void => passage.resume(next);
    passage.waitsIn = 'queue';
    if (defer === 'task') inNextTask(resume);
    else void Promise.resolve().then(resume);
    return WAITS;
  };
}
