import type { Args, Name } from '../envelope.js';
import type { CycleGuard } from '../listeners/cycle-guard.js';
import { type Dispatcher, SKIPPED } from '../listeners/dispatcher.js';
import type { Route } from '../listeners/listener-table.js';
import { Outcome } from '../support/outcome.js';
import { isThenable, noop } from '../support/values.js';
import { Emission } from './emission.js';
import type { Pipeline } from './pipeline.js';

/** `emitEach`: the event happens now, and each listener runs when the caller steps to it. */
export class SteppedEmit extends Emission {
  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly guard: CycleGuard,
    name: Name,
    args: Args,
  ) {
    super(name, args, undefined);
  }

  override get awaited(): boolean {
    return true;
  }

  send(pipeline: Pipeline): IterableIterator<unknown> {
    pipeline.send(this);
    return this.results();
  }

  call(route: Route): boolean {
    this.route = route;
    return route.length > 0;
  }

  private *results(): Generator<unknown> {
    const { dispatcher, guard, name, args } = this;
    for (const subscription of this.route) {
      const { handler } = subscription;
      const isSuppressed = dispatcher.suppresses(subscription);
      let result: unknown;
      guard.enter(name);
      try {
        result = dispatcher.call(subscription, name, args);
      } catch (error) {
        if (!isSuppressed) throw error;
        dispatcher.report(error, handler, name, args);
      } finally {
        guard.depth--;
      }
      if (result === SKIPPED) continue;
      if (!isThenable(result)) {
        yield result;
        continue;
      }

      const outcome = new Outcome<unknown>();
      let steppedPast = false;
      const settled = Promise.resolve(result).then(outcome.resolve, (error: unknown) => {
        const report = (): void => dispatcher.report(error, handler, name, args);
        if (isSuppressed) return outcome.resolve(report());
        if (!steppedPast) return outcome.fail(error, report);
        // `Promise.race` subscribes to its losers and then ignores them, so once the caller has
        // moved on, being subscribed to does not show that a failure is heard.
        report();
        return outcome.fail(error, noop);
      });
      dispatcher.track(settled, subscription, name);
      yield outcome.promise;
      steppedPast = true;
    }
  }
}
