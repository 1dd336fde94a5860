import {
  type AttemptDetails,
  type CallProgress,
  type ControlledCall,
  type CallRunner,
  type WaitingPlace,
  POSTPONED,
} from '../contracts/flow-control.js';
import { saveContext, type SavedContext } from '../support/platform.js';
import type { FlowSettings } from '../contracts/flow-settings.js';

export type QueueKey = string | number | undefined;

/** One option's part. It calls the next stage, now or when the time has come. */
export type FlowStage = (flowCall: FlowCall) => unknown;

/** One call on its way through the stages of a gate. */
export class FlowCall implements CallProgress {
  waitsIn: WaitingPlace | undefined = undefined;
  /** How many events the call currently adds to its handler's backlog. */
  backlogCount = 0;
  /** The call's place in a queue. */
  slot: { release(): void } | undefined = undefined;
  private context: SavedContext | undefined = undefined;
  // The rest are only declared, since few calls have them and each field slows a long queue.
  declare isBuffered?: boolean;
  declare details?: AttemptDetails;
  declare failedAttempt?: CallProgress['failedAttempt'];
  declare attemptChainEnd?: Promise<unknown>;
  /** Resolves when the attempts that have timed out have really ended. */
  declare timedOutAttempts?: Promise<unknown>;
  /** Runs when the call has ended, before its slot is released. */
  declare onEnd?: () => void;

  /**
   * @param settings The options of the call's own subscription, which may share stages with others.
   * @param commit Identifies the commit that released the event, if a commit did.
   */
  constructor(
    readonly call: ControlledCall,
    readonly runner: CallRunner,
    readonly settings: FlowSettings,
    readonly key: QueueKey,
    readonly commit: object | undefined,
  ) {
    call.progress = this;
  }

  /** Puts it aside, with the asynchronous context of the calling code. The stage returns the result. */
  wait(place: WaitingPlace): typeof POSTPONED {
    this.waitsIn = place;
    this.context = saveContext();
    return POSTPONED;
  }

  /** Goes on in the context that `wait` saved, or else in the caller's. */
  resume(next: FlowStage): void {
    const { context } = this;
    const resume = (): void => this.runner.resume(this.call, () => next(this));
    this.waitsIn = undefined;
    if (context === undefined) return resume();
    this.context = undefined;
    context.runInAsyncScope(resume);
    context.emitDestroy();
  }

  /** A call that has timed out keeps its slot until its listener really ends. */
  ended(): void {
    const { slot, timedOutAttempts } = this;
    this.onEnd?.();
    if (slot === undefined) return;
    if (timedOutAttempts === undefined) slot.release();
    else void timedOutAttempts.then(() => slot.release());
  }
}
