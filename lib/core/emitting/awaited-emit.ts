import type { Args, Name } from '../envelope.js';
import { EventCycleError } from '../errors.js';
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
  private outcome!: Outcome<unknown[]>;
  /** How many listeners of the route have been started. */
  private started = 0;
  /** One per listener: its result, or `PENDING` or `SKIPPED`. */
  private results: unknown[] = NO_RESULTS;
  private skipped = false;
  private failures: Failure[] | undefined = undefined;
  /** Listeners that have not settled, and the emit itself. */
  private pending = 1;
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

  send(pipeline: Pipeline): Promise<unknown[]> {
    try {
      pipeline.send(this);
    } catch (error) {
      this.addFailure(error, this.serial ? 'emitSerial()' : 'emitAsync()', Infinity);
    }
    if (this.pending === 1 && this.failures === undefined) return Promise.resolve(this.values());
    this.outcome = new Outcome();
    this.settled();
    return this.outcome.promise;
  }

  call(route: Route): boolean {
    this.route = route;
    this.results = new Array<unknown>(route.length);
    return this.advance();
  }

  /** Starts the listeners that are due. Returns whether any took the event. */
  private advance(): boolean {
    const { pending } = this;
    let taken = false;
    while (this.started < this.route.length) {
      if (this.serial && (this.pending > pending || this.failures !== undefined)) break;
      taken = this.start(this.started++) || taken;
    }
    return taken;
  }

  private start(index: number): boolean {
    const subscription = this.route[index]!;
    try {
      const result = this.dispatcher.call(subscription, this.name, this.args);
      this.results[index] = result;
      if (result === SKIPPED) {
        this.skipped = true;
        return false;
      }
      if (isThenable(result)) this.follow(result, index);
    } catch (error) {
      this.addFailure(error, subscription.handler, index);
    }
    return true;
  }

  private follow(result: PromiseLike<unknown>, index: number): void {
    Promise.resolve(result).then(
      (value) => this.finish(index, value),
      (error: unknown) => {
        this.addFailure(error, this.route[index]!.handler, index);
        this.finish(index, undefined);
      },
    );
    this.results[index] = PENDING;
    this.pending++;
    this.work ??= this.activity.begin(this);
  }

  private finish(index: number, value: unknown): void {
    this.results[index] = value;
    if (this.serial) this.advance();
    this.settled();
  }

  private settled(): void {
    if (--this.pending > 0) return;
    if (this.failures !== undefined) return void this.fail(this.failures);
    this.outcome.resolve(this.values());
    if (this.work !== undefined) this.activity.end(this.work);
  }

  private values(): unknown[] {
    return this.skipped ? this.results.filter((result) => result !== SKIPPED) : this.results;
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
    await this.outcome.fail(reason, () => {
      for (const { error, handler } of failures) dispatcher.report(error, handler, name, args);
    });
    this.activity.end(work);
  }
}
