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

/**
 * A middleware that implements one flow control option, such as `debounce` or `retry`. A stage
 * calls the next stage either immediately or later.
 */
export type FlowStage = (flowCall: FlowControlledCall) => unknown;

/** The state of one listener call as it moves through the flow control stages. */
export class FlowControlledCall implements CallProgress {
  waitsIn: WaitingPlace | undefined = undefined;
  /** How many events the call currently adds to its handler's backlog. */
  backlogCount = 0;
  /** The call's slot in its listener's queue. Releasing the slot lets the next queued call start. */
  slot: { release(): void } | undefined = undefined;
  private context: SavedContext | undefined = undefined;
  // The remaining fields use `declare` and are not initialised, because few calls need them and
  // each initialised field slows down a long queue.
  declare isBuffered?: boolean;
  declare details?: AttemptDetails;
  declare failedAttempt?: CallProgress['failedAttempt'];
  declare attemptChainEnd?: Promise<unknown>;
  /** Resolves when all attempts that exceeded the `timeout` option have stopped running. */
  declare timedOutAttempts?: Promise<unknown>;
  /** Runs when the call has ended, before its slot is released. */
  declare onEnd?: () => void;

  /**
   * @param settings The options of the subscription that this call belongs to. Passed with each
   * call, because several subscriptions can share one chain of flow-control stages.
   * @param commit Identifies the transaction commit that is delivering the event, if any.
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

  /**
   * Postpones the call and saves the current async context. The calling stage must return this
   * method's result.
   */
  wait(place: WaitingPlace): typeof POSTPONED {
    this.waitsIn = place;
    this.context = saveContext();
    return POSTPONED;
  }

  /**
   * Continues with the `next` stage, in the async context that `wait` saved, or in the current
   * context if none was saved.
   */
  resume(next: FlowStage): void {
    const { context } = this;
    const resume = (): void => this.runner.resume(this.call, () => next(this));
    this.waitsIn = undefined;
    if (context === undefined) return resume();
    this.context = undefined;
    context.runInAsyncScope(resume);
    context.emitDestroy();
  }

  /**
   * Releases the call's slot. A call that timed out keeps the slot until the listener actually
   * finishes.
   */
  ended(): void {
    const { slot, timedOutAttempts } = this;
    this.onEnd?.();
    if (slot === undefined) return;
    if (timedOutAttempts === undefined) slot.release();
    else void timedOutAttempts.then(() => slot.release());
  }
}
