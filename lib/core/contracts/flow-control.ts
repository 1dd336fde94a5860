import type { Args, DeliveryMetadata, Name } from '../common/envelope.js';
import type { ObservedDeferred } from '../support/observed-deferred.js';

/** An event, as its calls see it. */
export interface DispatchedEvent {
  readonly name: Name;
  readonly args: Args;
  readonly delivery?: DeliveryMetadata | undefined;
  /** Whether a transport brings it, which reads no more while too many of its calls are pending. */
  readonly hasTransportBackpressure?: boolean;
  /** Whether that transport tries it again after a failure. */
  readonly isRetriedByTransport?: boolean;
  /** The groups of which a member has been chosen for it. */
  servedGroups?: string[];
  /**
   * Set in a transaction. Runs `start` once that has committed, and never if it does not. The commit
   * awaits a promise that `start` returns.
   */
  readonly afterCommit?: (start: () => unknown) => void;
}

/** Where a postponed call waits. In `batch`, its event is part of another call's batch. */
export type WaitingPlace = 'queue' | 'window' | 'retry' | 'batch';

/** How far a call has got in its listener's flow control. */
export interface CallProgress {
  /** Undefined while the listener runs. */
  readonly waitsIn: WaitingPlace | undefined;
  /** The last attempt that failed and was granted a retry. */
  readonly failedAttempt?: { readonly attempt: number; readonly error: unknown };
  /** Whether the backlog bounds this call, so that its transport need not wait for it. */
  readonly isBuffered?: boolean;
  /** With `timeout`, the last promise chained to the latest attempt. See `Call.chainEnd`. */
  readonly attemptChainEnd?: Promise<unknown>;
  /** Called when the call has ended and its failure has been routed. Frees the call's slot. */
  ended(): void;
}

/** The emit that made a call, if the emit returned a promise. */
export interface AwaitableEmit {
  readonly outcome?: ObservedDeferred<unknown> | undefined;
}

/** What a gate is told of the call that it admits. */
export interface ControlledCall {
  readonly event: DispatchedEvent;
  readonly handler: string;
  readonly caller: AwaitableEmit | undefined;
  /** Set while an `emitAsync` or `emitSerial` waits for a batch to accept this call's event. */
  readonly callOfBlockedEmit?: { readonly caller: AwaitableEmit | undefined } | undefined;
  /** Set once shutdown has given it up. It is then not made. */
  readonly shutdownError?: Error;
  /** A gate sets this if the listener is to get several events in this call. */
  batch?: DispatchedEvent[];
  /** Set by the gate. */
  progress?: CallProgress;
  readonly subscription: {
    /** Sets aside one of its `times`, if there is one left. */
    reserveCall(): boolean;
    consumeReservedCall(): void;
  };
}

/** What a gate adds to the envelope of one attempt. */
export interface AttemptDetails {
  attempt?: number;
  signal?: AbortSignal;
}

/** What a gate returns for a call that it has put aside, to resume it later. */
export const POSTPONED = Symbol('waits');

/** The dispatcher, as a gate sees it. */
export interface CallRunner {
  /** Calls the listener, with `around`, and returns what that does. */
  invoke(call: ControlledCall, details: AttemptDetails | undefined): unknown;
  /** Goes on with a call that waits. What `next` returns or throws counts as what `pass` did. */
  resume(call: ControlledCall, next: () => unknown): void;
  /** Whether the listener or an `around` hook is given the call's envelope. */
  usesEnvelope(call: ControlledCall): boolean;
  /** Adds an event to a pending call's batch. */
  addToBatch(call: ControlledCall, event: DispatchedEvent): void;
  /** Lets the call's `callOfBlockedEmit` go on, if it has one. */
  unblockEmit(call: ControlledCall): void;
}

/** Keeps a queue in the order of the emits, when one emit happens inside another. */
export interface EmitOrderKeeper {
  /** Reserves the event's position, before any listener has run. */
  beginEmit(event: DispatchedEvent): void;
  /** Called once for each `beginEmit`, when the emit's synchronous part is over. */
  endEmit(event: DispatchedEvent): void;
}

/**
 * Decides when the calls of one subscription run. `pass` returns what `invoke` does, a promise of
 * that, or `WAITS`. Either way the call is pending until it ends, so it counts for `idle` and
 * shutdown, and its failure follows the error rule.
 */
export interface FlowControl {
  /** Whether an awaited emit goes on without the call, whose failure then goes to `onError`. */
  readonly detachesCaller: boolean;
  /** Whether the listener waits for a transaction's commit, even under `emitAsync`. */
  readonly waitsForCommit: boolean;
  /** Whether flow control counts `times`, once for each call. If not, the dispatcher counts each event. */
  readonly countsTimes: boolean;
  /** Whether an awaited emit waits while the backlog is full. */
  readonly appliesBackpressure: boolean;
  /** Set if the gate has a queue. */
  readonly emitOrder: EmitOrderKeeper | undefined;
  pass(call: ControlledCall, runner: CallRunner): unknown;
}
