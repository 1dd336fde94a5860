import type { Name } from '../common/envelope.js';
import type { Subscription } from '../listeners/subscription.js';
import type { ListNode } from '../support/linked-list.js';
import type { PendingWork } from './work-tracker.js';
import type {
  AwaitableEmit,
  DispatchedEvent,
  CallProgress,
  ControlledCall,
} from '../contracts/flow-control.js';

export type CallState =
  /** The call has not started yet, is postponed by flow control, or is still running. */
  | 'pending'
  /** The listener did not take the event, for example because of its `filter`. */
  | 'skipped'
  /**
   * The emit does not wait for the call, because the listener runs later: after a transaction
   * commits, after a debounce delay, or with a batch.
   */
  | 'detached'
  | 'succeeded'
  | 'failed'
  /** The listener failed, but `suppressErrors` hides the failure from the emit's caller. */
  | 'suppressed';

/** The emit, or other operation, that awaits a listener call. */
export interface CallAwaiter extends AwaitableEmit {
  /**
   * If true, the listener's error is passed to the awaiting emit instead of `onError`. If false,
   * the error goes straight to `onError`.
   */
  readonly takesFailures: boolean;
  /** Whether the caller waits while a batch handler has no room for the event. */
  readonly acceptsBackpressure?: boolean;
  /**
   * Called when an asynchronous call settles. Not called for a call that settled synchronously in
   * `Dispatcher.admit`.
   */
  settled(call: ListenerCall): void;
}

/** The delivery of one event to one listener, with its state and result. */
export class ListenerCall implements PendingWork, ControlledCall {
  state: CallState = 'pending';
  /** The listener's return value, or the error that the listener threw. */
  result: unknown = undefined;
  caller: CallAwaiter | undefined = undefined;
  /** The call's entry in the `WorkTracker`, while the call is pending. */
  work: ListNode<PendingWork> | undefined = undefined;
  /**
   * The promise returned by the bus's own `then` on the listener's result. `AwaiterFinder` awaits
   * this promise in a uniquely named function, to recognise this call in async stack traces when
   * looking for deadlocks. No other code may await this promise.
   */
  chainEnd: Promise<unknown> | undefined = undefined;
  // The remaining fields use `declare` and are not initialised, because most calls never need them
  // and each initialised field slows down every call.
  /** The group members whose filters have already been run for this event. */
  declare triedMembers?: Subscription[];
  /** Set if the listener's `filter` threw. The error counts as a failure of the listener. */
  declare filterFailure?: { readonly error: unknown };
  declare progress?: CallProgress;
  declare callOfBlockedEmit?: ListenerCall | undefined;
  /**
   * Like `chainEnd`, but chained to the listener's own promise. Set when an `around` hook wraps the
   * listener, because `chainEnd` may then follow the hook's promise instead.
   */
  declare listenerChainEnd?: Promise<unknown>;
  declare batch?: DispatchedEvent[];
  declare shutdownError?: Error;
  /** True if the call was postponed until a transaction committed. */
  declare wasHeld?: boolean;
  declare isReported?: boolean;

  constructor(
    public subscription: Subscription,
    readonly event: DispatchedEvent,
  ) {}

  get name(): Name {
    return this.event.name;
  }

  get isPendingListenerCall(): boolean {
    return this.state === 'pending';
  }

  /** Whether shutdown has already rejected the emit that awaited this call. */
  get isAbandoned(): boolean {
    return this.shutdownError !== undefined && this.state !== 'pending';
  }

  get handler(): string {
    return this.subscription.handler;
  }

  /**
   * Runs the listener's `filter`. If the filter throws, records the error and returns `true`, so
   * that the call goes ahead and fails with the error.
   */
  passesFilter(): boolean {
    try {
      return this.subscription.accepts(this.event);
    } catch (error) {
      this.filterFailure = { error };
      return true;
    }
  }

  /**
   * Marks this call as detached, so that the emit stops waiting. Returns a copy without a caller,
   * which runs the listener later.
   */
  detach(): ListenerCall {
    const { subscription, event, triedMembers, filterFailure } = this;
    this.state = 'detached';
    return Object.assign(new ListenerCall(subscription, event), { triedMembers, filterFailure });
  }
}
