import { type AttemptDetails, type GatedCall, type Runner, WAITS } from '../delivery/gate.js';
import { saveContext, type SavedContext } from '../support/platform.js';
import type { FlowSettings } from './settings.js';

export type Key = string | number | undefined;

/** One option's part. It calls the next stage, now or when the time has come. */
export type Stage = (passage: Passage) => unknown;

/** One call on its way through the stages of a gate. */
export class Passage {
  /** How many events it adds to its handler's backlog while it waits, once that has let it in. */
  weight: number | undefined = undefined;
  declare details?: AttemptDetails;
  /** Resolves when the attempts that have timed out have really ended. */
  declare overrun?: Promise<unknown>;
  private context: SavedContext | undefined = undefined;

  /** @param settings Those of its own subscription. Stacked decorators share stages, but not functions. */
  constructor(
    readonly call: GatedCall,
    readonly runner: Runner,
    readonly settings: FlowSettings,
    readonly key: Key,
  ) {}

  /** Puts it aside, with the asynchronous context of the calling code. The stage returns the result. */
  wait(): typeof WAITS {
    this.context = saveContext();
    return WAITS;
  }

  /** Goes on in the context that `wait` saved, or else in the caller's. */
  resume(next: Stage): void {
    const { context } = this;
    const resume = (): void => this.runner.resume(this.call, () => next(this));
    if (context === undefined) return resume();
    this.context = undefined;
    context.runInAsyncScope(resume);
    context.emitDestroy();
  }
}
