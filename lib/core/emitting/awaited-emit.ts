import type { Args, Name } from '../envelope.js';
import { EventCycleError } from '../errors.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import type { Activity, Work } from '../listeners/activity.js';
import { type Dispatcher, SKIPPED } from '../listeners/dispatcher.js';
import type { Route } from '../listeners/listener-table.js';
import type { Link } from '../support/linked-list.js';
import { Outcome } from '../support/outcome.js';
import { quote } from '../support/text.js';
import { isThenable } from '../support/values.js';
import { Emission } from './emission.js';
import type { Pipeline } from './pipeline.js';

const PENDING = Symbol('pending');
const NO_RESULTS: never[] = [];

interface Failure {
  readonly error: unknown;
  readonly handler: string;
  /** Its place among the results. */
  readonly index: number;
}

/**
 * `emitAsync` and `emitSerial`: gathers the results and failures of one emit, and settles when the
 * last is in. It is one piece of work for `idle`, however many listeners it waits for.
 */
export class AwaitedEmit extends Emission implements Work {
  /** Only made if the emit does not succeed at once: a plain promise is much cheaper. */
  protected outcome: Outcome<unknown> | undefined = undefined;
  /** How many listeners of the route have been started, and how many of those have not settled. */
  private started = 0;
  private unsettled = 0;
  /** How many are the bus's own. The rest are those of a supplied emitter, and give no result. */
  private own = 0;
  /** One per listener that has been started: its result, or `PENDING` or `SKIPPED`. */
  private results: unknown[] = NO_RESULTS;
  /** Whether `results` has entries that are not for the caller. */
  private hasGaps = false;
  private failures: Failure[] | undefined = undefined;
  private work: Link<Work> | undefined = undefined;

  /** @param serial Starts each listener when the last has settled, and stops at a failure. */
  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly activity: Activity,
    name: Name,
    args: Args,
    private readonly serial: boolean,
  ) {
    super(name, args, undefined);
  }

  get running(): Route {
    return this.route.filter((_, index) => this.results[index] === PENDING);
  }

  override get awaited(): boolean {
    return true;
  }

  send(pipeline: Pipeline): Promise<unknown> {
    try {
      pipeline.send(this);
    } catch (error) {
      this.addFailure(error, this.serial ? 'emitSerial()' : 'emitAsync()', Infinity);
    }
    return this.promise();
  }

  call(route: Route): boolean {
    this.route = route;
    this.own = route.length;
    this.results = new Array<unknown>(route.length);
    return this.advance();
  }

  override forward(bridge: EmitterBridge): void {
    const others = bridge.listenersOf(this.name);
    if (others === undefined) return super.forward(bridge);
    if (others.length === 0) return;
    this.route = [...this.route, ...others];
    this.hasGaps = true;
    this.advance();
  }

  /** The promise of an emit that has been through the pipeline. */
  protected promise(): Promise<unknown> {
    if (this.unsettled === 0 && this.failures === undefined) return Promise.resolve(this.value());
    this.outcome = new Outcome();
    if (this.unsettled === 0) this.conclude();
    return this.outcome.promise;
  }

  protected value(): unknown {
    const { results, own } = this;
    return this.hasGaps
      ? results.filter((result, index) => index < own && result !== SKIPPED)
      : results;
  }

  /** Whether a listener's failure is for the caller. If not, it goes to `onError` at once. */
  protected isForCaller(index: number): boolean {
    return index >= this.own || !this.dispatcher.suppresses(this.route[index]!);
  }

  /** Starts the listeners that are due. Returns whether any took the event. */
  private advance(): boolean {
    const { route, serial } = this;
    let taken = false;
    while (this.started < route.length) {
      if (serial && (this.unsettled > 0 || this.failures !== undefined)) break;
      taken = this.start(this.started++) || taken;
    }
    return taken;
  }

  private start(index: number): boolean {
    const subscription = this.route[index]!;
    try {
      const result =
        index < this.own
          ? this.dispatcher.call(subscription, this.name, this.args)
          : subscription.listener(...this.args);
      this.results[index] = result;
      if (result === undefined) return true;
      if (result === SKIPPED) {
        this.hasGaps = true;
        return false;
      }
      if (isThenable(result)) this.follow(result, index);
    } catch (error) {
      this.listenerFailed(error, index);
    }
    return true;
  }

  private follow(result: PromiseLike<unknown>, index: number): void {
    Promise.resolve(result).then(
      (value) => {
        this.results[index] = value;
        this.listenerSettled();
      },
      (error: unknown) => {
        this.listenerFailed(error, index);
        this.listenerSettled();
      },
    );
    this.results[index] = PENDING;
    this.unsettled++;
    this.work ??= this.activity.begin(this);
  }

  private listenerFailed(error: unknown, index: number): void {
    const { handler } = this.route[index]!;
    this.results[index] = undefined;
    if (this.isForCaller(index)) this.addFailure(error, handler, index);
    else this.dispatcher.report(error, handler, this.name, this.args);
  }

  private listenerSettled(): void {
    this.unsettled--;
    if (this.serial) this.advance();
    if (this.unsettled === 0) this.conclude();
  }

  private conclude(): void {
    if (this.failures !== undefined) return void this.fail(this.failures);
    this.outcome!.resolve(this.value());
    this.activity.end(this.work!);
  }

  private addFailure(error: unknown, handler: string, index: number): void {
    this.failures ??= [];
    if (error instanceof EventCycleError && this.failures.some((f) => f.error === error)) return;
    this.failures.push({ error, handler, index });
  }

  private async fail(failures: Failure[]): Promise<void> {
    const { dispatcher, name, args } = this;
    const errors = failures.sort((a, b) => a.index - b.index).map(({ error }) => error);
    const reason =
      errors.length === 1
        ? errors[0]
        : new AggregateError(errors, `${errors.length} listeners of ${quote(name)} failed.`);
    // Stays busy until it is known where the failure goes, so that `idle` comes after `onError`.
    const work = this.work ?? this.activity.begin(this);
    await this.outcome!.fail(reason, () => {
      for (const { error, handler } of failures) dispatcher.report(error, handler, name, args);
    });
    this.activity.end(work);
  }
}
