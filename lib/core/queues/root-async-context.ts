import { noop } from '../support/values.js';

/**
 * Runs work in the async context in which the bus was created, so that the work does not inherit
 * any request's context.
 */
export class RootAsyncContext {
  private readonly pendingWork: (() => void)[] = [];
  private wake: () => void = noop;

  constructor() {
    void this.loop();
  }

  run(work: () => void): void {
    this.pendingWork.push(work);
    this.wake();
  }

  /**
   * Runs queued work in the async context of the constructor, which this async function keeps
   * across every `await`. An `AsyncResource` would also work, but Jest would report it as an open
   * handle.
   */
  private async loop(): Promise<void> {
    for (;;) {
      await new Promise<void>((resolve) => (this.wake = resolve));
      // Run each callback in a separate promise, so that a callback that changes its async context
      // does not affect the others.
      for (const work of this.pendingWork.splice(0)) void Promise.resolve().then(work);
    }
  }
}
