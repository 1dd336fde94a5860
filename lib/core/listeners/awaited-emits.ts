import type { Engine } from '../engine.js';
import type { Args, Delivery } from '../envelope.js';
import { EventCycleError } from '../errors.js';
import type { Name } from '../selector.js';
import { Outcome } from '../support/outcome.js';
import { quote } from '../support/text.js';
import { isThenable } from '../support/values.js';
import { type Dispatcher, SKIPPED } from './dispatcher.js';
import type { Route } from './listener-table.js';
import type { Subscription } from './subscription.js';

interface Failure {
  readonly error: unknown;
  readonly handler: string;
  /** Its place among the results. */
  readonly index: number;
}

/** Gathers the results and failures of one emit, and settles when the last is in. */
abstract class Gathering {
  protected readonly results: unknown[] = [];
  private readonly outcome = new Outcome<unknown[]>();
  protected failures: Failure[] | undefined = undefined;
  /** Listeners that have not settled, and the emit itself. */
  protected pending = 1;
  protected args: Args = [];

  constructor(
    protected readonly dispatcher: Dispatcher,
    protected readonly name: Name,
  ) {}

  abstract callAll(route: Route, name: Name, args: Args, delivery?: Delivery): boolean;

  emit(engine: Engine, args: Args, method: string): Promise<unknown[]> {
    this.args = args;
    try {
      engine.send(this.name, (this.args = engine.validate(this.name, args)), this);
    } catch (error) {
      this.addFailure(error, method, Infinity);
    }
    this.settled();
    return this.outcome.promise;
  }

  /** Calls a listener and keeps its place in the results. Returns whether it took the event. */
  protected start(subscription: Subscription): boolean {
    const { handler } = subscription;
    const index = this.results.length;
    try {
      const result = this.dispatcher.call(subscription, this.name, this.args);
      if (result === SKIPPED) return false;
      this.results[index] = result;
      if (isThenable(result)) this.follow(result, handler, index);
    } catch (error) {
      this.results[index] = undefined;
      this.addFailure(error, handler, index);
    }
    return true;
  }

  protected settled(): void {
    if (--this.pending > 0) return;
    if (this.failures === undefined) this.outcome.resolve(this.results);
    else this.fail(this.failures.sort((a, b) => a.index - b.index));
  }

  private follow(result: PromiseLike<unknown>, handler: string, index: number): void {
    this.pending++;
    this.dispatcher.track(
      result,
      handler,
      this.name,
      (value) => {
        this.results[index] = value;
        this.settled();
      },
      (error) => {
        this.addFailure(error, handler, index);
        this.settled();
      },
    );
  }

  private addFailure(error: unknown, handler: string, index: number): void {
    this.failures ??= [];
    if (error instanceof EventCycleError && this.failures.some((f) => f.error === error)) return;
    this.failures.push({ error, handler, index });
  }

  private fail(failures: readonly Failure[]): void {
    const { dispatcher, name, args } = this;
    const errors = failures.map(({ error }) => error);
    const reason =
      errors.length === 1
        ? errors[0]
        : new AggregateError(errors, `${errors.length} listeners of ${quote(name)} failed.`);
    // Stays busy until it is known where the failure goes, so that `idle` comes after `onError`.
    const work = dispatcher.activity.begin(failures[0]!.handler, name);
    void this.outcome
      .fail(reason, () =>
        failures.forEach((f) => dispatcher.report(f.error, f.handler, name, args)),
      )
      .then(() => dispatcher.activity.end(work));
  }
}

/** `emitAsync`: starts every listener at once. */
export class ParallelEmit extends Gathering {
  callAll(route: Route): boolean {
    let taken = false;
    for (let index = 0; index < route.length; index++) taken = this.start(route[index]!) || taken;
    return taken;
  }
}

/** `emitSerial`: starts each listener when the last has settled, and stops at a failure. */
export class SerialEmit extends Gathering {
  private route: Route = [];
  private position = 0;

  callAll(route: Route): boolean {
    this.route = route;
    return this.advance();
  }

  protected override settled(): void {
    // With only the caller of this method left in the count, no listener is running.
    if (this.pending === 1) this.advance();
    super.settled();
  }

  private advance(): boolean {
    let taken = false;
    const { pending } = this;
    while (this.pending === pending && !this.failures && this.position < this.route.length) {
      taken = this.start(this.route[this.position++]!) || taken;
    }
    return taken;
  }
}
