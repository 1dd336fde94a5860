import { noop } from '../support/values.js';

/** Runs work in the asynchronous context in which the bus was made, and so in no request's. */
export class RootContext {
  private readonly pendingWork: (() => void)[] = [];
  private wake: () => void = noop;

  constructor() {
    void this.loop();
  }

  run(work: () => void): void {
    this.pendingWork.push(work);
    this.wake();
  }

  /** A function keeps its context across `await`. An `AsyncResource` would be an open handle to Jest. */
  private async loop(): Promise<void> {
    for (;;) {
      await new Promise<void>((resolve) => (this.wake = resolve));
      // Each in a promise of its own, so that one which changes its context changes no other's.
      for (const work of this.pendingWork.splice(0)) void Promise.resolve().then(work);
    }
  }
}
