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
   * Registers `start` to run after the transaction commits; a rollback discards `start`. If `start`
   * returns a promise, the commit awaits the promise. Set only for an event emitted inside a
   * transaction.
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
   * True if the event came from a transport and was counted towards the listener's `maxQueued`
   * limit. The transport can then read further events without waiting for this call to finish.
   */
  readonly isBuffered?: boolean;
  /**
   * The last promise that the `timeout` option chained to the listener's latest attempt. Used for
   * deadlock detection, like `ListenerCall.chainEnd`.
   */
  readonly attemptChainEnd?: Promise<unknown>;
  /**
   * Frees the call's concurrency slot. Called when the call has ended, after any error has been
   * passed to the awaiting emit or to `onError`.
   */
  ended(): void;
}

/** An emit that returned a promise, such as `emitAsync`. `outcome` settles that promise. */
export interface AwaitableEmit {
  readonly outcome?: AwaitTrackingDeferred<unknown> | undefined;
}

/** The view of a listener call that `FlowControl` works with. */
export interface ControlledCall {
  readonly event: DispatchedEvent;
  readonly handler: string;
  readonly caller: AwaitableEmit | undefined;
  /**
   * The call that an `emitAsync` or `emitSerial` is awaiting. Set only while the emit is blocked
   * because the batch listener has no room for the event.
   */
  readonly callOfBlockedEmit?: { readonly caller: AwaitableEmit | undefined } | undefined;
  /**
   * The error that was reported when shutdown stopped waiting for this call. Once the error is set,
   * this call no longer invokes the listener.
   */
  readonly shutdownError?: Error;
  /** Set by flow control when the listener receives a batch of events in this call. */
  batch?: DispatchedEvent[];
  /** The call's state within flow control. Set when the call is passed to `FlowControl.pass`. */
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
  /**
   * Lets an `emitAsync` or `emitSerial` continue, if the emit was blocked until the batch listener
   * had room for this call's event.
   */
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
 * Applies a listener's flow control options, such as `concurrency` or `debounce`, to decide when
 * each call runs. `pass` returns the listener's result, a promise of the result, or `POSTPONED`.
 *
 * `idle()` and shutdown wait for a postponed call just as for a running call. An error goes to the
 * emit that awaits the call, or to `onError` if there is no such emit.
 */
export interface FlowControl {
  /**
   * True if even `emitAsync` and `emitSerial` do not wait for the listener, as with `debounce` and
   * `batch`. The listener's errors then go to `onError`.
   */
  readonly detachesCaller: boolean;
  /** Whether the listener waits for a transaction's commit, even under `emitAsync`. */
  readonly waitsForCommit: boolean;
  /**
   * True if the `times` option counts listener calls, each of which may cover several events
   * (`debounce` and `batch`). If false, the dispatcher counts every event towards `times`.
   */
  readonly countsTimes: boolean;
  /**
   * Whether `emitAsync` and `emitSerial` wait for room, instead of failing, when the listener has
   * reached its `maxQueued` limit.
   */
  readonly appliesBackpressure: boolean;
  /** Keeps the listener's queue in emit order. Undefined if the listener has no queue. */
  readonly emitOrder: EmitOrderKeeper | undefined;
  pass(call: ControlledCall, runner: CallRunner): unknown;
}
