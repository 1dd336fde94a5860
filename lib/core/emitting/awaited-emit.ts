import { ListenerCall, type CallAwaiter } from '../delivery/listener-call.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { Args, Name } from '../common/envelope.js';
import { EventCycleError } from '../common/errors.js';
import type { Pipeline } from './pipeline.js';
import type { WorkTracker } from '../delivery/work-tracker.js';
import type { ForeignListenerRunner, EmitterBridge } from '../joining/emitter-bridge.js';
import type { Route } from '../listeners/listener-table.js';
import { AwaitTrackingDeferred } from '../support/await-tracking-deferred.js';
import { quote } from '../support/text.js';
import { Emission } from './emission.js';

const NO_CALLS: ListenerCall[] = [];

/** A failed listener call, or an error that came from outside any listener. */
type Failure = ListenerCall | { readonly result: unknown };

/** The bus components that an awaited emit uses. */
interface AwaitedEmitDependencies {
  readonly pipeline: Pipeline;
  readonly dispatcher: Dispatcher;
  readonly workTracker: WorkTracker;
  readonly aggregateErrors: boolean;
}

/**
 * Implements `emitAsync` and `emitSerial`: collects the listeners' results and failures, and
 * settles when the last listener has finished.
 */
export class AwaitedEmit extends Emission implements CallAwaiter, ForeignListenerRunner {
  /**
   * The deferred promise that is returned to the caller. Not created if all listeners succeed
   * synchronously, because `Promise.resolve` is much cheaper.
   */
  declare outcome?: AwaitTrackingDeferred<unknown>;
  /** An error thrown by a pipeline step before the listeners ran, or by a supplied emitter. */
  declare private pipelineFailure?: Failure;
  declare private firstFailure?: Failure;
  /**
   * Whether any call was skipped, failed, is not awaited, or belongs to a listener on the supplied
   * emitter. If so, the results cannot simply be copied from `calls` by index.
   */
  declare private hasCallsWithoutResult?: boolean;
  /**
   * The calls of the bus's own listeners, followed by the calls of a supplied emitter's listeners.
   */
  private calls = NO_CALLS;
  /**
   * How many calls have been passed to the dispatcher, and how many of those calls have not
   * settled.
   */
  private admittedCount = 0;
  private pendingCount = 0;

  /**
   * @param isSerial Starts each listener after the previous listener has settled, and stops at the
   * first failure.
   */
  constructor(
    protected readonly dependencies: AwaitedEmitDependencies,
    name: Name,
    args: Args,
    private readonly isSerial: boolean,
  ) {
    super(name, args);
  }

  override get isAwaited(): boolean {
    return true;
  }

  get takesFailures(): boolean {
    return true;
  }

  get acceptsBackpressure(): boolean {
    return true;
  }

  send(): Promise<unknown> {
    try {
      this.dependencies.pipeline.send(this);
    } catch (error) {
      this.pipelineFailure = { result: error };
      this.firstFailure ??= this.pipelineFailure;
    }
    return this.promise();
  }

  override deliver(dispatcher: Dispatcher): boolean {
    this.calls = dispatcher.choose(this.route, this);
    return this.startDueCalls();
  }

  override forward(bridge: EmitterBridge): void {
    super.forward(bridge, this);
  }

  runForeignListeners(others: Route): void {
    this.hasCallsWithoutResult = true;
    for (const other of others) this.calls.push(new ListenerCall(other, this));
    this.startDueCalls();
  }

  settled(call: ListenerCall): void {
    this.pendingCount--;
    this.recordOutcome(call);
    if (this.isSerial) this.startDueCalls();
    if (this.pendingCount === 0) this.settleOutcome();
  }

  /**
   * Returns the promise for the caller. Call this method after the emit has been through the
   * pipeline.
   */
  protected promise(): Promise<unknown> {
    if (this.pendingCount === 0 && !this.firstFailure) return Promise.resolve(this.value());
    this.outcome = new AwaitTrackingDeferred();
    if (this.pendingCount === 0) this.settleOutcome();
    return this.outcome.promise;
  }

  /** The results of the bus's own listeners. */
  protected value(): unknown {
    if (this.hasCallsWithoutResult) return this.calls.flatMap(resultOf);
    // The calls are no longer needed, so their array is reused for the results.
    const results: unknown[] = this.calls;
    for (let index = 0; index < results.length; index++) results[index] = this.calls[index]!.result;
    return results;
  }

  /**
   * Passes to the dispatcher each call that may start now. Returns whether any listener accepted
   * the event.
   */
  private startDueCalls(): boolean {
    let accepted = false;
    while (this.admittedCount < this.calls.length) {
      if (this.isSerial && (this.pendingCount > 0 || this.firstFailure)) break;
      const call = this.calls[this.admittedCount++]!;
      call.caller = this;
      accepted = this.dependencies.dispatcher.admit(call) || accepted;
      if (call.state === 'pending') this.pendingCount++;
      else this.recordOutcome(call);
    }
    return accepted;
  }

  private recordOutcome(call: ListenerCall): void {
    const { state, subscription } = call;
    if (state === 'succeeded') return;
    this.hasCallsWithoutResult = true;
    if (state !== 'failed') return;
    this.firstFailure ??= call;
    if (this.isSerial && !subscription.options.isForeign) this.stoppedAt = subscription;
  }

  private settleOutcome(): void {
    if (this.firstFailure) this.fail(this.firstFailure);
    else this.outcome!.resolve(this.value());
  }

  private fail(firstFailure: Failure): void {
    const { name, pipelineFailure } = this;
    const { dispatcher, workTracker, aggregateErrors } = this.dependencies;
    const handler = this.isSerial ? 'emitSerial()' : 'emitAsync()';
    const report = (failure: Failure): void =>
      failure instanceof ListenerCall
        ? dispatcher.reportFailure(failure)
        : dispatcher.report(failure.result, handler, this);
    const failures: Failure[] = this.calls.filter(({ state }) => state === 'failed');
    if (pipelineFailure) failures.push(pipelineFailure);
    const forCaller: Failure[] = [];
    for (const failure of failures) {
      if (aggregateErrors || isSameFailure(failure, firstFailure)) forCaller.push(failure);
      else report(failure);
    }
    const errors = forCaller
      .filter((failure) => forCaller.find((other) => isSameFailure(failure, other)) === failure)
      .map(({ result }) => result);
    const reason =
      errors.length === 1
        ? errors[0]
        : new AggregateError(errors, `${errors.length} listeners of ${quote(name)} failed.`);
    // Keep the bus busy until it is known whether the caller or `onError` gets the failure, so that
    // `idle` resolves after `onError` has run.
    workTracker.during(
      { name, handler },
      this.outcome!.fail(reason, () => forCaller.forEach(report)),
    );
  }
}

/**
 * Whether two failures count as one. A single event cycle fails many listeners with the same
 * `EventCycleError`.
 */
function isSameFailure(one: Failure, other: Failure): boolean {
  return one === other || (one.result instanceof EventCycleError && one.result === other.result);
}

/**
 * Returns a call's entry for the results array, as a list of zero or one values. There is no entry
 * for a listener that was skipped, that the emit does not wait for (such as a debounced listener),
 * or that was added directly to the supplied emitter.
 */
function resultOf({ state, result, subscription }: ListenerCall): unknown[] {
  if (state === 'suppressed') return [undefined];
  return state === 'succeeded' && !subscription.options.isForeign ? [result] : [];
}
