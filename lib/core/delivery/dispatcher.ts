import { type Envelope, envelopeOf } from '../common/envelope.js';
import type { CallContext, BusHooks } from '../observing/bus-hooks.js';
import type { ListenerTable, Route } from '../listeners/listener-table.js';
import { AwaitTrackingDeferred } from '../support/await-tracking-deferred.js';
import { noop, toNativePromise } from '../support/values.js';
import type { PendingWork, WorkTracker } from './work-tracker.js';
import { runAround } from './around.js';
import { ListenerCall } from './listener-call.js';
import type { CycleGuard } from './cycle-guard.js';
import {
  type AttemptDetails,
  type DispatchedEvent,
  type FlowControl,
  type CallRunner,
  POSTPONED,
} from '../contracts/flow-control.js';
import { GroupBalancer, membersOf } from './group-balancer.js';
import { FailureCounts } from './handler-stats.js';

/**
 * Selects the listeners for an event, calls them (through flow control where configured), and
 * routes their results and failures.
 */
export class Dispatcher implements CallRunner {
  readonly failureCounts = new FailureCounts();
  private readonly groups = new GroupBalancer();

  constructor(
    private readonly table: ListenerTable,
    private readonly hooks: BusHooks,
    private readonly workTracker: WorkTracker,
    private readonly guard: CycleGuard,
    private readonly suppressErrors: boolean,
  ) {}

  /**
   * Creates a call for each ungrouped listener and for one member of each group. The filters of
   * ungrouped listeners run later, in `admit`.
   */
  choose(route: Route, event: DispatchedEvent): ListenerCall[] {
    if (this.table.hasGroups) return this.groups.choose(route, event);
    const calls = new Array<ListenerCall>(route.length);
    for (let index = 0; index < route.length; index++)
      calls[index] = new ListenerCall(route[index]!, event);
    return calls;
  }

  /**
   * Delivers an event for an emit that nobody awaits. Returns whether any listener accepted the
   * event.
   */
  deliver(route: Route, event: DispatchedEvent): boolean {
    if (route.length === 0) return false;
    let accepted = false;
    for (const call of this.choose(route, event)) accepted = this.admit(call) || accepted;
    return accepted;
  }

  /**
   * Starts a listener call in one of three ways: runs the listener now, postpones the call until
   * the transaction commits, or passes the call to flow control. Never throws.
   *
   * @returns Whether the listener accepted the event. See `call.state` for the outcome.
   */
  admit(call: ListenerCall): boolean {
    const { subscription, event } = call;
    if (event.afterCommit !== undefined && subscription.afterCommit && !call.wasHeld) {
      this.hold(call);
    } else if (subscription.isPlain && !call.wasHeld && this.hooks.around === undefined) {
      this.run(call);
    } else {
      this.admitByOptions(call);
    }
    return call.state !== 'skipped';
  }

  /**
   * Reports `error` to `onError` for unfinished work that shutdown has stopped waiting for. If the
   * work is a listener call that has not started, the listener will not be invoked.
   */
  giveUp(work: PendingWork, error: Error): void {
    const { name, handler, event = { name, args: [] }, batch } = work;
    // Set `shutdownError` before calling `onError`. Otherwise an event emitted by `onError` could
    // be added to the batch that is being reported as failed.
    if (work instanceof ListenerCall) work.shutdownError = error;
    if (work.isPendingListenerCall) this.failureCounts.add(handler);
    this.report(error, handler, event, batch);
    if (work instanceof ListenerCall) this.unblockEmit(work);
  }

  /**
   * Marks a pending call as failed, so that the emit awaiting the call can settle. Does not call
   * `onError`, because `giveUp` has already reported the call.
   */
  abandon(call: ListenerCall, error: unknown): void {
    if (call.state !== 'pending') return;
    call.isReported = true;
    this.fail(call, error);
    call.caller?.settled(call);
  }

  /** Sends a call's failure to `onError`, at most once per call. */
  reportFailure(call: ListenerCall): void {
    if (!call.isReported) this.report(call.result, call.handler, call.event, call.batch);
    call.isReported = true;
  }

  /** Sends a failure that nobody awaits to `onError`. */
  report(
    error: unknown,
    handler: string,
    event: DispatchedEvent,
    batch?: readonly DispatchedEvent[],
  ): void {
    if (!this.guard.isAlreadyReported(error))
      this.hooks.report(error, contextOf(handler, event, batch));
  }

  // Postpones a call until the transaction commits. This code is kept out of `admit` for speed: its
  // closures would make V8 allocate a context on every call of `admit`.
  private hold(call: ListenerCall): void {
    const held = Object.assign(call.detach(), { wasHeld: true });
    const mayBlock =
      call.subscription.flowControl?.appliesBackpressure && call.caller?.acceptsBackpressure;
    const release = (): unknown => (mayBlock ? this.admitWhenRoom(held) : void this.admit(held));
    call.event.afterCommit!(() => this.workTracker.trace(release));
  }

  /**
   * Starts a batch listener's call after a commit. If the listener has no room for the event,
   * returns a promise that resolves once the event is in a batch. The commit awaits that promise,
   * because the original emit has already returned and can no longer be slowed down.
   */
  private admitWhenRoom(call: ListenerCall): Promise<unknown> | undefined {
    const outcome = new AwaitTrackingDeferred<unknown>();
    const settled = (): void => outcome.resolve(undefined);
    call.caller = { takesFailures: false, acceptsBackpressure: true, outcome, settled };
    this.admit(call);
    return call.state === 'pending' ? outcome.promise : undefined;
  }

  private admitByOptions(call: ListenerCall): void {
    const { group } = call.subscription.options;
    // A group member's filter already ran when `GroupBalancer` chose the member.
    const passes = group !== undefined || isListenerGone(call) || call.passesFilter();
    if (call.filterFailure !== undefined) return this.fail(call, call.filterFailure.error);
    if (passes && !isListenerGone(call)) return this.start(call);
    const groupMembers = group === undefined ? [] : membersOf(group, this.table.route(call.name));
    if (this.groups.assign(call, groupMembers)) this.admit(call);
    else call.state = 'skipped';
  }

  private start(call: ListenerCall): void {
    const { subscription } = call;
    const { flowControl } = subscription;
    if (!flowControl?.countsTimes && subscription.reserveCall()) subscription.consumeReservedCall();
    if (flowControl?.detachesCaller) return this.startDetached(call, flowControl);
    this.run(call, () =>
      flowControl ? flowControl.pass(call, this) : this.invoke(call, undefined),
    );
  }

  /**
   * Starts a debounced or batched call. The emit never waits for the listener, but backpressure may
   * block the emit until the event is accepted.
   */
  private startDetached(chosen: ListenerCall, flowControl: FlowControl): void {
    const { caller } = chosen;
    const call = caller === undefined ? chosen : chosen.detach();
    if (flowControl.appliesBackpressure && caller?.acceptsBackpressure)
      call.callOfBlockedEmit = chosen;
    this.run(call, () => flowControl.pass(call, this));
    if (call.callOfBlockedEmit !== undefined) chosen.state = 'pending';
  }

  unblockEmit(call: ListenerCall): void {
    const { callOfBlockedEmit } = call;
    if (callOfBlockedEmit === undefined) return;
    call.callOfBlockedEmit = undefined;
    if (callOfBlockedEmit.state !== 'pending') return;
    callOfBlockedEmit.state = 'detached';
    callOfBlockedEmit.caller!.settled(callOfBlockedEmit);
  }

  addToBatch(call: ListenerCall, event: DispatchedEvent): void {
    call.batch!.push(event);
    if (call.work !== undefined) this.workTracker.extend(call.work);
  }

  resume(call: ListenerCall, next: () => unknown): void {
    if (call.isAbandoned) call.progress?.ended();
    else if (!this.workTracker.supervised.on) this.run(call, next);
    else this.workTracker.resume(call.work!, () => this.run(call, next));
  }

  usesEnvelope({ subscription }: ListenerCall): boolean {
    return subscription.options.envelope === true || this.hooks.around !== undefined;
  }

  /**
   * Runs a call, and records the outcome, whether synchronous or asynchronous. Every `ListenerCall` runs
   * through this method.
   */
  private run(call: ListenerCall, start?: () => unknown): void {
    try {
      const result = start ? start() : callListener(call);
      call.result = result;
      const promise = result === undefined ? undefined : toNativePromise(result);
      if (promise !== undefined) this.trackPromise(call, promise);
      if (promise !== undefined || result === POSTPONED) {
        call.work ??= this.workTracker.begin(call);
        return;
      }
      call.state = 'succeeded';
    } catch (error) {
      this.fail(call, error);
    }
    if (call.work === undefined) call.progress?.ended();
    else this.settled(call);
  }

  private trackPromise(call: ListenerCall, promise: Promise<unknown>): void {
    call.chainEnd = promise.then(
      (value) => {
        if (call.isAbandoned) return call.progress?.ended();
        call.state = 'succeeded';
        call.result = value;
        this.settled(call);
      },
      (error: unknown) => {
        if (call.isAbandoned) {
          this.report(error, call.handler, call.event, call.batch);
          return call.progress?.ended();
        }
        this.fail(call, error);
        this.settled(call);
      },
    );
  }

  private fail(call: ListenerCall, error: unknown): void {
    const isSuppressed = call.subscription.options.suppressErrors ?? this.suppressErrors;
    call.state = isSuppressed ? 'suppressed' : 'failed';
    call.result = error;
    // Add the failure to the handler's stats, unless other code does so: `giveUp` counts the calls
    // that shutdown stopped waiting for, and a transport counts a failure after its last attempt.
    const isCountedElsewhere = call.shutdownError !== undefined || call.event.isRetriedByTransport;
    if (!isCountedElsewhere) this.failureCounts.add(call.handler);
    if (isSuppressed || !call.caller?.takesFailures) this.reportFailure(call);
    this.unblockEmit(call);
  }

  /**
   * Finishes an asynchronous call. The awaiting emit is notified first, so that the bus does not
   * appear idle before the emit starts the next listener.
   */
  private settled(call: ListenerCall): void {
    call.caller?.settled(call);
    call.progress?.ended();
    this.workTracker.end(call.work!);
  }

  invoke(call: ListenerCall, details: AttemptDetails | undefined): unknown {
    const { subscription, event, batch, shutdownError } = call;
    if (shutdownError !== undefined) {
      call.isReported = true;
      throw shutdownError;
    }
    const { around } = this.hooks;
    const isWrapped = around !== undefined && !subscription.options.isForeign;
    const showsDetails = details !== undefined && subscription.options.envelope === true;
    if (!isWrapped && !showsDetails && batch === undefined) return callListener(call);
    const context = contextOf(call.handler, event, batch, details);
    if (!isWrapped) return callListener(call, context);
    return runAround(
      (next) => around(next, context),
      () => copyPromiseForHook(call, callListener(call, context)),
      {
        startLate: () =>
          this.startLate(Object.assign(new ListenerCall(subscription, event), { batch }), context),
        failedLate: (error) => this.report(error, call.handler, event, batch),
      },
    );
  }

  /**
   * Runs a listener whose `around` hook called `next` after the hook had finished. The caller may
   * be a timer, so a failure is returned as an already handled rejection rather than thrown.
   */
  private startLate(call: ListenerCall, context: CallContext): unknown {
    this.run(call, () => callListener(call, context));
    if (!call.isReported) return call.result;
    const failure = Promise.reject(call.result);
    failure.catch(noop);
    return failure;
  }
}

/**
 * Whether the listener has used up its `times` option, or has unsubscribed while the call was
 * waiting for a transaction to commit.
 */
function isListenerGone({ subscription, wasHeld }: ListenerCall): boolean {
  return subscription.remaining === 0 || (wasHeld === true && subscription.activePartCount === 0);
}

/**
 * Returns a copy of the listener's promise for an `around` hook to await. Deadlock detection reads
 * async stack traces, and V8 ends a trace at a promise with several `then` handlers, so the hook
 * must not add a handler to the original promise.
 */
function copyPromiseForHook(call: ListenerCall, result: unknown): unknown {
  if (!(result instanceof Promise)) return result;
  return new Promise((resolve, reject) => {
    // Wrap `resolve` in an arrow function. Given `resolve` itself, V8 would continue the async
    // stack trace into the copy, and miss the function that `AwaiterFinder` chains to
    // `listenerChainEnd` to identify this call.
    call.listenerChainEnd = result.then((value) => resolve(value), reject);
  });
}

/**
 * Calls the listener with the arguments that its options ask for. Only `FastPath` calls listeners
 * without this function.
 */
function callListener({ subscription, event }: ListenerCall, context?: CallContext): unknown {
  const { listener, options, instance, method } = subscription;
  const { args } = event;
  if (context?.events !== undefined) {
    return listener(context.events.map((each) => (options.envelope ? each : each.payload)));
  }
  if (options.envelope)
    return listener(context?.event ?? envelopeOf(event.name, args, event.delivery));
  // Most events have one argument, and a call without a spread is much cheaper.
  if (args.length !== 1) return listener(...args);
  return instance === undefined ? listener(args[0]) : instance[method]!(args[0]);
}

function contextOf(
  handler: string,
  event: DispatchedEvent,
  batch?: readonly DispatchedEvent[],
  details?: AttemptDetails,
): CallContext {
  const wrap = ({ name, args, delivery }: DispatchedEvent): Envelope =>
    Object.assign(envelopeOf(name, args, delivery), details);
  return batch
    ? { event: wrap(event), handler, events: batch.map(wrap) }
    : { event: wrap(event), handler };
}
