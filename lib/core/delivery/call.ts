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
  /** It has not been admitted, waits at a gate, or its listener's promise has not settled. */
  | 'pending'
  /** The listener passed on the event. */
  | 'skipped'
  /** It waits for a commit or is merged with others, and its caller goes on without it. */
  | 'detached'
  | 'succeeded'
  | 'failed'
  /** It failed, and `suppressErrors` keeps that from the caller. */
  | 'suppressed';

/** Whoever awaits a call. */
export interface CallAwaiter extends AwaitableEmit {
  /** Whether a failure is for it alone. If not, that goes to `onError` at once. */
  readonly takesFailures: boolean;
  /** Whether the caller waits while a batch handler has no room for the event. */
  readonly acceptsBackpressure?: boolean;
  /** A call that was still pending after its admission has settled. */
  settled(call: Call): void;
}

/** One event for one listener. */
export class Call implements PendingWork, ControlledCall {
  state: CallState = 'pending';
  /** What the listener gave, or what it threw. */
  result: unknown = undefined;
  caller: CallAwaiter | undefined = undefined;
  /** Its entry among the running work, while it is pending. */
  work: ListNode<PendingWork> | undefined = undefined;
  /**
   * The last promise in the chain that the bus has attached to the call. Nothing else subscribes to
   * this promise, so the deadlock detector can extend the chain and find the call in a stack trace.
   */
  chainEnd: Promise<unknown> | undefined = undefined;
  // The rest are only declared, since most calls have none and each field costs them time.
  /** The members of its group whose filters have been asked. */
  declare triedMembers?: Subscription[];
  /** Set if the filter threw, which is a failure of its listener. */
  declare filterFailure?: { readonly error: unknown };
  declare progress?: CallProgress;
  declare callOfBlockedEmit?: Call | undefined;
  /** As `chainEnd`, for the listener's own promise, which an `around` hook may hide. */
  declare listenerChainEnd?: Promise<unknown>;
  declare batch?: DispatchedEvent[];
  declare shutdownError?: Error;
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

  /** Asks the listener's `filter`. One that throws takes the event, and fails on it. */
  passesFilter(): boolean {
    try {
      return this.subscription.accepts(this.event);
    } catch (error) {
      this.filterFailure = { error };
      return true;
    }
  }

  /** Lets its caller go on, and returns the record that goes on without one. */
  detach(): Call {
    const { subscription, event, triedMembers, filterFailure } = this;
    this.state = 'detached';
    return Object.assign(new Call(subscription, event), { triedMembers, filterFailure });
  }
}
