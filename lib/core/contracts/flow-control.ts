import type { Args, DeliveryMetadata, Name } from '../common/envelope.js';
import type { AwaitTrackingDeferred } from '../support/await-tracking-deferred.js';

/** An event being dispatched. All listener calls for one emit share this object. */
export interface DispatchedEvent {
  readonly name: Name;
  readonly args: Args;
  readonly delivery?: DeliveryMetadata | undefined;
  /**
   * True if the event comes from a transport that applies backpressure, by pausing reads while too
   * many calls are pending.
   */
  readonly hasTransportBackpressure?: boolean;
  /**
   * True if the transport redelivers the event after a failure, so the bus must not retry locally.
   */
  readonly isRetriedByTransport?: boolean;
  /** The consumer groups for which a member has already been chosen to handle this event. */
  servedGroups?: string[];
  /**
   * Set if the event was emitted inside a transaction. Runs `start` after the commit, and never
   * after a rollback. If `start` returns a promise, the commit awaits the promise.
   */
  readonly afterCommit?: (start: () => unknown) => void;
}

/**
 * Where a postponed call is waiting. `batch` means that the call's event was added to another
 * call's batch.
 */
export type WaitingPlace = 'queue' | 'window' | 'retry' | 'batch';

/** The state of a call within its listener's flow control (queue, debounce, batch or retry). */
export interface CallProgress {
  /** Where the call is waiting, or undefined while the listener is running. */
  readonly waitsIn: WaitingPlace | undefined;
  /** The most recent failed attempt for which a retry was scheduled. */
  readonly failedAttempt?: { readonly attempt: number; readonly error: unknown };
  /**
   * True if the call counts towards `maxQueued`, so the transport need not wait for the call to
   * apply backpressure.
   */
  readonly isBuffered?: boolean;
  /** With `timeout`, the last promise chained to the latest attempt. See `ListenerCall.chainEnd`. */
  readonly attemptChainEnd?: Promise<unknown>;
  /** Called when the call has ended and its failure has been routed. Frees the call's slot. */
  ended(): void;
}

/** The emit that made a call, if the emit returned a promise. */
export interface AwaitableEmit {
  readonly outcome?: AwaitTrackingDeferred<unknown> | undefined;
}

/** The view of a listener call that `FlowControl` works with. */
export interface ControlledCall {
  readonly event: DispatchedEvent;
  readonly handler: string;
  readonly caller: AwaitableEmit | undefined;
  /**
   * Set while an `emitAsync` or `emitSerial` is blocked by backpressure, waiting for a batch to
   * accept this call's event.
   */
  readonly callOfBlockedEmit?: { readonly caller: AwaitableEmit | undefined } | undefined;
  /**
   * Set when shutdown stops waiting for this call. From then on the listener is not invoked for the
   * call.
   */
  readonly shutdownError?: Error;
  /** Set by flow control when the listener receives a batch of events in this call. */
  batch?: DispatchedEvent[];
  /** Set by flow control when it takes over the call. */
  progress?: CallProgress;
  readonly subscription: {
    /**
     * Reserves one of the calls that the `times` option allows. Returns `false` if none is left.
     */
    reserveCall(): boolean;
    /** Uses up a reserved call, and unsubscribes the listener if no calls remain. */
    consumeReservedCall(): void;
  };
}

/** The fields that flow control adds to the event's envelope for one attempt. */
export interface AttemptDetails {
  attempt?: number;
  signal?: AbortSignal;
}

/** Returned by flow control for a call that it has postponed and will resume later. */
export const POSTPONED = Symbol('waits');

/** The dispatcher methods that flow control uses to run calls. */
export interface CallRunner {
  /** Calls the listener inside any `around` hooks, and returns the result. */
  invoke(call: ControlledCall, details: AttemptDetails | undefined): unknown;
  /**
   * Resumes a postponed call. The result or exception of `next` is handled as if it came from
   * `FlowControl.pass`.
   */
  resume(call: ControlledCall, next: () => unknown): void;
  /** Whether the listener or an `around` hook is given the call's envelope. */
  usesEnvelope(call: ControlledCall): boolean;
  /** Adds an event to a pending call's batch. */
  addToBatch(call: ControlledCall, event: DispatchedEvent): void;
  /** Releases the emit that backpressure has blocked on this call, if any. */
  unblockEmit(call: ControlledCall): void;
}

/** Keeps a listener's queue in emit order when one emit is nested inside another. */
export interface EmitOrderKeeper {
  /** Reserves the event's position in the queue, before any listener has run. */
  beginEmit(event: DispatchedEvent): void;
  /** Called once for each `beginEmit`, when the emit's synchronous part is over. */
  endEmit(event: DispatchedEvent): void;
}

/**
 * Decides when the calls of one subscription run. `pass` returns the listener's result, a promise
 * of the result, or `POSTPONED`. In every case the call is pending until it ends, so `idle` and
 * shutdown wait for the call, and a failure goes to the awaiting emit or else to `onError`.
 */
export interface FlowControl {
  /**
   * True if an awaited emit does not wait for the call. A failure of the call then goes to
   * `onError`.
   */
  readonly detachesCaller: boolean;
  /** Whether the listener waits for a transaction's commit, even under `emitAsync`. */
  readonly waitsForCommit: boolean;
  /** Whether flow control counts `times`, once for each call. If not, the dispatcher counts each event. */
  readonly countsTimes: boolean;
  /** Whether an awaited emit waits while the backlog is full. */
  readonly appliesBackpressure: boolean;
  /** Set if the listener has a queue. */
  readonly emitOrder: EmitOrderKeeper | undefined;
  pass(call: ControlledCall, runner: CallRunner): unknown;
}
