import type { Call, CallAwaiter } from '../delivery/call.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { Pipeline } from './pipeline.js';
import type { WorkTracker } from '../delivery/work-tracker.js';
import type { CycleGuard } from '../delivery/cycle-guard.js';
import { ObservedDeferred } from '../support/observed-deferred.js';
import { Emission } from './emission.js';

/** What `emitEach` needs of its bus. */
interface EmitEachDependencies {
  readonly pipeline: Pipeline;
  readonly dispatcher: Dispatcher;
  readonly workTracker: WorkTracker;
  readonly guard: CycleGuard;
}

/** `emitEach`: the event happens now, and each listener runs when the caller steps to it. */
export class EmitEach extends Emission {
  private calls: Call[] = [];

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
      const caller = (call.caller = new EmitEachAwaiter(dependencies));
      dependencies.guard.enter(this.name);
      dependencies.dispatcher.admit(call);
      dependencies.guard.depth--;
      // Until the caller takes another step.
      this.stoppedAt = call.subscription;
      if (call.state === 'failed') throw call.result;
      if (call.state === 'pending') yield (caller.outcome = new ObservedDeferred()).promise;
      else if (call.state === 'succeeded') yield call.result;
      else if (call.state === 'suppressed') yield undefined;
      // `Promise.race` subscribes to its losers and then ignores them, so once the caller has
      // moved on, being subscribed to does not show that a failure is heard.
      caller.takesFailures = false;
    }
    delete this.stoppedAt;
  }
}

/** The caller of one step. */
class EmitEachAwaiter implements CallAwaiter {
  takesFailures = true;
  declare outcome: ObservedDeferred<unknown>;

  constructor(private readonly dependencies: EmitEachDependencies) {}

  settled(call: Call): void {
    const { state, result } = call;
    if (state !== 'failed') return this.outcome.resolve(state === 'succeeded' ? result : undefined);
    const report = (): void => this.dependencies.dispatcher.reportFailure(call);
    this.dependencies.workTracker.during(call, this.outcome.fail(result, report));
  }
}
