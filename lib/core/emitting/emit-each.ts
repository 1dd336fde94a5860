import type { ListenerCall, CallAwaiter } from '../delivery/listener-call.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { Pipeline } from './pipeline.js';
import type { WorkTracker } from '../delivery/work-tracker.js';
import type { CycleGuard } from '../delivery/cycle-guard.js';
import { AwaitTrackingDeferred } from '../support/await-tracking-deferred.js';
import { Emission } from './emission.js';

/** The bus components that `emitEach` uses. */
interface EmitEachDependencies {
  readonly pipeline: Pipeline;
  readonly dispatcher: Dispatcher;
  readonly workTracker: WorkTracker;
  readonly guard: CycleGuard;
}

/**
 * Implements `emitEach`: the event passes through the pipeline at once, but each listener runs only
 * when the caller advances the iterator.
 */
export class EmitEach extends Emission {
  private calls: ListenerCall[] = [];

  override get isAwaited(): boolean {
    return true;
  }

  send(dependencies: EmitEachDependencies): IterableIterator<unknown> {
    dependencies.pipeline.send(this);
    return this.results(dependencies);
  }

  override deliver(dispatcher: Dispatcher): boolean {
    this.calls = dispatcher.choose(this.route, this);
    return this.calls.length > 0;
  }

  private *results(dependencies: EmitEachDependencies): Generator<unknown> {
    for (const call of this.calls) {
      const caller = new EmitEachAwaiter(dependencies);
      call.caller = caller;
      dependencies.guard.enter(this.name);
      dependencies.dispatcher.admit(call);
      dependencies.guard.depth--;
      // The caller may never advance the iterator again, so record this listener as the last to
      // run.
      this.stoppedAt = call.subscription;
      if (call.state === 'failed') throw call.result;
      if (call.state === 'pending') yield (caller.outcome = new AwaitTrackingDeferred()).promise;
      else if (call.state === 'succeeded') yield call.result;
      else if (call.state === 'suppressed') yield undefined;
      // The caller has moved on to the next listener, so send a later failure of this listener to
      // `onError`, even if its promise looks awaited. `Promise.race`, for example, subscribes to
      // every promise but ignores the rejections of the losers.
      caller.takesFailures = false;
    }
    delete this.stoppedAt;
  }
}

/** Settles the promise that `emitEach` yielded for one asynchronous listener. */
class EmitEachAwaiter implements CallAwaiter {
  takesFailures = true;
  declare outcome: AwaitTrackingDeferred<unknown>;

  constructor(private readonly dependencies: EmitEachDependencies) {}

  settled(call: ListenerCall): void {
    const { state, result } = call;
    if (state !== 'failed') return this.outcome.resolve(state === 'succeeded' ? result : undefined);
    const report = (): void => this.dependencies.dispatcher.reportFailure(call);
    this.dependencies.workTracker.during(call, this.outcome.fail(result, report));
  }
}
