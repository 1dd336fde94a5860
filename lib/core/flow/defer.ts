import { WAITS } from '../delivery/gate.js';
import type { Stage } from './stage.js';

/** `defer`: goes on once the emitting code has returned. */
export function deferStage(next: Stage): Stage {
  return (passage) => {
    void Promise.resolve().then(() => passage.resume(next));
    return WAITS;
  };
}
