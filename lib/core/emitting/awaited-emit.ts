import { Call, type CallAwaiter } from '../delivery/call.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { Args, Name } from '../common/envelope.js';
import { EventCycleError } from '../common/errors.js';
import type { Pipeline } from './pipeline.js';
import type { WorkTracker } from '../delivery/work-tracker.js';
import type { ForeignListenerRunner, EmitterBridge } from '../joining/emitter-bridge.js';
import type { Route } from '../listeners/listener-table.js';
import { ObservedDeferred } from '../support/observed-deferred.js';
import { quote } from '../support/text.js';
import { Emission } from './emission.js';

const NO_CALLS: Call[] = [];

/** A call that has failed, or an error that is no call's. */
type Failure = Call | { readonly result: unknown };

/** What an awaited emit needs of its bus. */
interface AwaitedEmitDependencies {
  readonly pipeline: Pipeline;
  readonly dispatcher: Dispatcher;
  readonly workTracker: WorkTracker;
  readonly aggregateErrors: boolean;
}

/** `emitAsync` and `emitSerial`: gathers the results and failures, and settles when the last is in. */
export class AwaitedEmit extends Emission implements CallAwaiter, ForeignListenerRunner {
  /** Only made if the emit does not succeed at once: a plain promise is much cheaper. */
  declare outcome?: ObservedDeferred<unknown>;
  /** What was thrown on the way to the listeners, or by a supplied emitter. */
  declare private refusal?: Failure;
  declare private firstFailure?: Failure;
  /** Whether any call has no result to give. */
  declare private hasGaps?: boolean;
  /** The bus's own come first, and those of a supplied emitter after them. */
  private calls = NO_CALLS;
  /** How many calls have been admitted, and how many of those are pending. */
  private admitted = 0;
  private pending = 0;

  /** @param isSerial Starts each listener when the last has settled, and stops at a failure. */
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
      this.refusal = { result: error };
      this.firstFailure ??= this.refusal;
    }
    return this.promise();
  }

  override deliver(dispatcher: Dispatcher): boolean {
    this.calls = dispatcher.choose(this.route, this);
    return this.advance();
  }

  override forward(bridge: EmitterBridge): void {
    super.forward(bridge, this);
  }

  runForeignListeners(others: Route): void {
    this.hasGaps = true;
    for (const other of others) this.calls.push(new Call(other, this));
    this.advance();
  }

  settled(call: Call): void {
    this.pending--;
    this.note(call);
    if (this.isSerial) this.advance();
    if (this.pending === 0) this.conclude();
  }

  /** The promise of an emit that has been through the pipeline. */
  protected promise(): Promise<unknown> {
    if (this.pending === 0 && !this.firstFailure) return Promise.resolve(this.value());
    this.outcome = new ObservedDeferred();
    if (this.pending === 0) this.conclude();
    return this.outcome.promise;
  }

  /** The results of the bus's own listeners. */
  protected value(): unknown {
    if (this.hasGaps) return this.calls.flatMap(resultOf);
    // The calls are done with, so their array can take the results.
    const results: unknown[] = this.calls;
    for (let index = 0; index < results.length; index++) results[index] = this.calls[index]!.result;
    return results;
  }

  /** Admits the calls that are due. Returns whether any took the event. */
  private advance(): boolean {
    let accepted = false;
    while (this.admitted < this.calls.length) {
      if (this.isSerial && (this.pending > 0 || this.firstFailure)) break;
      const call = this.calls[this.admitted++]!;
      call.caller = this;
      accepted = this.dependencies.dispatcher.admit(call) || accepted;
      if (call.state === 'pending') this.pending++;
      else this.note(call);
    }
    return accepted;
  }

  private note(call: Call): void {
    const { state, subscription } = call;
    if (state === 'succeeded') return;
    this.hasGaps = true;
    if (state !== 'failed') return;
    this.firstFailure ??= call;
    if (this.isSerial && !subscription.options.isForeign) this.stoppedAt = subscription;
  }

  private conclude(): void {
    if (this.firstFailure) this.fail(this.firstFailure);
    else this.outcome!.resolve(this.value());
  }

  private fail(firstFailure: Failure): void {
    const { name, refusal } = this;
    const { dispatcher, workTracker, aggregateErrors } = this.dependencies;
    const handler = this.isSerial ? 'emitSerial()' : 'emitAsync()';
    const report = (failure: Failure): void =>
      failure instanceof Call
        ? dispatcher.reportFailure(failure)
        : dispatcher.report(failure.result, handler, this);
    const failures: Failure[] = this.calls.filter(({ state }) => state === 'failed');
    if (refusal) failures.push(refusal);
    const forCaller: Failure[] = [];
    for (const failure of failures) {
      if (aggregateErrors || isSame(failure, firstFailure)) forCaller.push(failure);
      else report(failure);
    }
    const errors = forCaller
      .filter((failure) => forCaller.find((other) => isSame(failure, other)) === failure)
      .map(({ result }) => result);
    const reason =
      errors.length === 1
        ? errors[0]
        : new AggregateError(errors, `${errors.length} listeners of ${quote(name)} failed.`);
    // Stays busy until it is known where the failure goes, so that `idle` comes after `onError`.
    workTracker.during(
      { name, handler },
      this.outcome!.fail(reason, () => forCaller.forEach(report)),
    );
  }
}

/** One cycle fails many listeners, and counts once. */
function isSame(one: Failure, other: Failure): boolean {
  return one === other || (one.result instanceof EventCycleError && one.result === other.result);
}

/** A listener that was skipped or detached, or that is a supplied emitter's, has no place in the results. */
function resultOf({ state, result, subscription }: Call): unknown[] {
  if (state === 'suppressed') return [undefined];
  return state === 'succeeded' && !subscription.options.isForeign ? [result] : [];
}
