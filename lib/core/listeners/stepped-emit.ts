import type { Engine } from '../engine.js';
import type { Args } from '../envelope.js';
import type { Name } from '../selector.js';
import { Outcome } from '../support/outcome.js';
import { isThenable, noop } from '../support/values.js';
import { type Dispatcher, SKIPPED } from './dispatcher.js';
import type { Route } from './listener-table.js';

/** `emitEach`: the event happens now, and each listener runs when the caller steps to it. */
export function emitEach(engine: Engine, name: Name, given: Args): IterableIterator<unknown> {
  const args = engine.validate(name, given);
  let listeners: Route = [];
  engine.send(name, args, {
    callAll: (route) => (listeners = route).length > 0,
  });
  return steps(engine.dispatcher, listeners, name, args);
}

function* steps(dispatcher: Dispatcher, route: Route, name: Name, args: Args): Generator<unknown> {
  for (const subscription of route) {
    let result: unknown;
    dispatcher.guard.enter(name);
    try {
      result = dispatcher.call(subscription, name, args);
    } finally {
      dispatcher.guard.depth--;
    }
    if (result === SKIPPED) continue;
    if (!isThenable(result)) {
      yield result;
      continue;
    }

    const { handler } = subscription;
    const outcome = new Outcome<unknown>();
    let steppedPast = false;
    const settled = Promise.resolve(result).then(outcome.resolve, (error: unknown) => {
      const report = (): void => dispatcher.report(error, handler, name, args);
      if (!steppedPast) return outcome.fail(error, report);
      // `Promise.race` subscribes to its losers and then ignores them, so once the caller has
      // moved on, being subscribed to does not show that a failure is heard.
      report();
      return outcome.fail(error, noop);
    });
    dispatcher.track(settled, subscription, name, undefined, noop);
    yield outcome.promise;
    steppedPast = true;
  }
}
