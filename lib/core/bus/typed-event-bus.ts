import type { Observable } from 'rxjs';
import { noteOptionlessBus } from './optionless-buses.js';
import { BusControl, CONTROL } from './bus-control.js';
import { BUS_RULES, type BusOptions } from './bus-options.js';
import { AwaitedEmit } from '../emitting/awaited-emit.js';
import { EmitEach } from '../emitting/emit-each.js';
import type { Name } from '../common/envelope.js';
import { InvalidArgumentError } from '../common/errors.js';
import { DEFAULT_SHUTDOWN_TIMEOUT, Shutdown } from '../lifecycle/shutdown.js';
import { listen, unlisten } from './listen.js';
import { checkOptions, DURATION, SIGNAL } from '../common/option-rules.js';
import { createComponents, type BusComponents } from './components.js';
import { checkName, parseSelector } from '../common/selector.js';
import { isObject } from '../support/values.js';
import type {
  EmitArgs,
  EventListener,
  EventPayload,
  EventResult,
  StepResult,
} from '../types/event-map.js';
import type { FlowChecks } from '../types/flow-options.js';
import type { AppEvents, EventName } from '../types/names.js';
import type {
  ListenerAsGiven,
  ListenerOptions,
  PublishDetails,
  TypedEventBusOptions,
  Unsubscribe,
} from '../types/options.js';
import type { EventPattern, EventSelector } from '../types/selector.js';
import type { Opaque, Suggesting, Verified } from '../types/verdicts.js';
import type {
  IdleOptions,
  IterateOptions,
  ObserveOptions,
  Taken,
  WaitOptions,
  WaitPromise,
} from '../types/wait-options.js';
import { type EventHandle, eventHandle, type LISTENING_METHODS, listenOnlyView } from './views.js';
import { allEventsGoal, first, manyEventsGoal } from '../waits/goals.js';
import { iterate, observe } from '../waits/streams.js';
import { startWait, type WaitMethod } from '../waits/wait.js';

type NameList<M> = [M] extends [unknown] ? readonly (EventName<M> | EventPattern)[] : never;

const COMPONENTS: unique symbol = Symbol.for('nestjs-typed-events.parts');

/** A view of a bus that can listen and wait, but cannot emit. */
export type ListenOnlyBus<M = AppEvents> = Pick<
  TypedEventBus<M>,
  (typeof LISTENING_METHODS)[number]
>;

/**
 * The event bus: emit events, listen to them, and wait for them. Names and payloads are checked
 * against `AppEvents`. Inject the bus in a Nest app, or create one with `new`. The class can be
 * subclassed.
 *
 * A listener's failure goes to the code that awaits the emit. If nothing awaits the emit, the
 * failure goes to the option `onError`, which logs it by default. `@OnEvent` handlers count as
 * listeners throughout.
 *
 * @example
 * constructor(private readonly events: TypedEventBus) {}
 *
 * @typeParam Listen The events that can be heard.
 * @typeParam Emit The events that can be emitted, where those differ.
 */
export class TypedEventBus<Listen = AppEvents, Emit = Listen> {
  /** @internal Keyed by a symbol instead of `#private`, so that a bus also works behind a proxy. */
  declare private readonly [COMPONENTS]: BusComponents;

  constructor(options?: TypedEventBusOptions<NoInfer<Listen>>) {
    if (isObject(options) && typeof options.emit === 'function') {
      throw new InvalidArgumentError(
        'Pass the emitter as an option: new TypedEventBus({ emitter }).',
      );
    }
    checkOptions(options, BUS_RULES, 'new TypedEventBus()');
    if (options === undefined) noteOptionlessBus(new.target);
    const parts = createComponents((options ?? {}) as BusOptions);
    Object.defineProperty(this, COMPONENTS, { value: parts, configurable: true });
    Object.defineProperty(this, CONTROL, { value: new BusControl(parts), configurable: true });
  }

  /**
   * Adds a listener for an event name, a list of names, or a pattern. In a pattern, `*` matches one
   * dot-separated segment, and `**` matches any number of segments.
   *
   * @returns The function that removes the listener.
   * @example
   * const stop = bus.on('order.created', (order) => log(order.id));
   * bus.on('order.*', ({ name }) => log(name), { envelope: true });
   */
  on<
    const S extends Suggesting<Listen, S, EventSelector<Listen>>,
    Envelope extends boolean = false,
    Listener = unknown,
    Batch = unknown,
    Given = unknown,
  >(
    selector: S & Verified<Listen, S>,
    listener: ListenerAsGiven<Listen, NoInfer<S>, Envelope, Listener, NoInfer<Batch>>,
    options?: ListenerOptions<Listen, NoInfer<S>, Envelope> &
      FlowChecks<Listen, NoInfer<S>, Batch, Given>,
  ): Unsubscribe {
    return listen(this[COMPONENTS], 'on()', selector, listener, options);
  }

  /** Adds a listener for the next event only. For a promise, use `waitFor`. */
  once<
    const S extends Suggesting<Listen, S, EventSelector<Listen>>,
    Envelope extends boolean = false,
    Listener = unknown,
    Batch = unknown,
    Given = unknown,
  >(
    selector: S & Verified<Listen, S>,
    listener: ListenerAsGiven<Listen, NoInfer<S>, Envelope, Listener, NoInfer<Batch>>,
    options?: Omit<ListenerOptions<Listen, NoInfer<S>, Envelope>, 'times'> &
      FlowChecks<Listen, NoInfer<S>, Batch, Given>,
  ): Unsubscribe {
    return listen(this[COMPONENTS], 'once()', selector, listener, options);
  }

  /**
   * Removes a listener that `on` or `once` added. A listener that was added twice is removed only
   * once.
   */
  off<const S extends Suggesting<Listen, S, EventSelector<Listen>>>(
    selector: S & Verified<Listen, S>,
    listener: (...args: never) => unknown,
  ): void {
    unlisten(this[COMPONENTS].listeners, selector, listener);
  }

  /** Like `on`, but returns the bus, as Node's `EventEmitter` does. */
  addListener<K extends EventName<Listen>>(name: K, listener: EventListener<Listen, K>): this {
    listen(this[COMPONENTS], 'on()', name, listener, undefined);
    return this;
  }

  /** Like `off`, but returns the bus, as Node's `EventEmitter` does. */
  removeListener<K extends EventName<Listen>>(name: K, listener: EventListener<Listen, K>): this {
    unlisten(this[COMPONENTS].listeners, name, listener);
    return this;
  }

  /**
   * Removes the listeners of one name or pattern, or all listeners if no name is given. `@OnEvent`
   * handlers are removed too. Waits and streams are not affected.
   */
  removeAllListeners(name?: EventName<Listen> | EventPattern): this {
    this[COMPONENTS].listeners.clear(optionalName(name));
    return this;
  }

  /**
   * Returns the listeners that an event of this name would call, in calling order. Given a pattern,
   * returns the listeners that were added with that pattern.
   */
  listeners(name?: EventName<Listen> | EventPattern): ((...args: never) => unknown)[] {
    return this[COMPONENTS].listeners.query(optionalName(name)).map(({ listener }) => listener);
  }

  /**
   * Counts the listeners, waits and streams that an event of this name would reach. Without a name,
   * counts all of them.
   */
  listenerCount(name?: EventName<Listen> | EventPattern): number {
    const { listeners, watchers } = this[COMPONENTS];
    const part = optionalName(name);
    return listeners.query(part).length + watchers.query(part).length;
  }

  /** The names and patterns that have a listener, a wait or a stream. */
  eventNames(): (EventName<Listen> | EventPattern)[] {
    const { listeners, watchers } = this[COMPONENTS];
    return [...new Set([...listeners.parts(), ...watchers.parts()])] as never;
  }

  /**
   * Calls all listeners now, without waiting for asynchronous listeners to finish. Listener
   * failures go to `onError`. Inside a transaction, the event is held until the commit.
   *
   * @returns Whether anything listened.
   * @example
   * bus.emit('order.created', order);
   */
  emit<const K extends Suggesting<Emit, K, EventName<Emit>>>(
    name: K,
    ...args: EmitArgs<Emit, K>
  ): boolean {
    // Only index or spread `args` here, and never pass the array itself, so that V8 can avoid
    // allocating the array.
    return args.length === 1
      ? this[COMPONENTS].pipeline.emitOne(name, args[0])
      : this[COMPONENTS].pipeline.emit(name, ...args);
  }

  /**
   * Starts all listeners at once, and resolves with their results in listener order. If one
   * listener fails, rejects with its error after all listeners have finished. If several fail,
   * rejects with an `AggregateError`, unless the option `aggregateErrors` is `false`.
   *
   * @example
   * const prices = await bus.emitAsync('price.asked', sku);
   */
  emitAsync<const K extends Suggesting<Emit, K, EventName<Emit>>>(
    name: K,
    ...args: EmitArgs<Emit, K>
  ): Promise<Awaited<EventResult<Emit, K>>[]> {
    return new AwaitedEmit(this[COMPONENTS], name, args, false).send() as never;
  }

  /**
   * Runs the listeners one at a time, and resolves with their results. The first failure skips the
   * remaining listeners and rejects the promise. Use this method where a listener may veto an
   * action.
   *
   * @example
   * await bus.emitSerial('order.saving', order);
   */
  emitSerial<const K extends Suggesting<Emit, K, EventName<Emit>>>(
    name: K,
    ...args: EmitArgs<Emit, K>
  ): Promise<Awaited<EventResult<Emit, K>>[]> {
    return new AwaitedEmit(this[COMPONENTS], name, args, true).send() as never;
  }

  /**
   * Returns an iterator that runs one listener for each `next()`, and yields that listener's result
   * or throws its error.
   *
   * @example
   * const fastest = await Promise.race(bus.emitEach('quote', sku));
   */
  emitEach<const K extends Suggesting<Emit, K, EventName<Emit>>>(
    name: K,
    ...args: EmitArgs<Emit, K>
  ): IterableIterator<StepResult<Emit, K>> {
    return new EmitEach(name, args).send(this[COMPONENTS]) as never;
  }

  /**
   * Sends a copy of the event to every instance of the app, through the option `transport`. Without
   * a transport, the event is delivered asynchronously in this process. Resolves once the event is
   * stored, and does not wait for handlers.
   *
   * @example
   * await bus.publish('order.created', order);
   */
  publish<const K extends Suggesting<Emit, K, Exclude<EventName<Emit>, symbol>>>(
    name: K,
    ...args: EmitArgs<Emit, K>
  ): Promise<void> {
    return this[COMPONENTS].publisher.publish(name, args);
  }

  /**
   * Like `publish`, but with options: an `id` that handlers can use to deduplicate, `headers`, a
   * `delay`, or the database `transaction` that the event commits with.
   *
   * @example
   * await bus.publishWith({ id: row.id }, 'order.created', row.payload);
   */
  publishWith<const K extends Suggesting<Emit, K, Exclude<EventName<Emit>, symbol>>>(
    details: PublishDetails,
    name: K,
    ...args: EmitArgs<Emit, K>
  ): Promise<void> {
    return this[COMPONENTS].publisher.publish(name, args, details);
  }

  /**
   * Holds events until a database commit. Wrap your ORM's own transaction in this call: events that
   * you `emit` or `publish` inside are sent if `work` resolves, and dropped if it rejects. When
   * calls are nested, the events also wait for the outer transaction, unless you pass
   * `independent: true`.
   *
   * With TypeORM, use `followTransactions` from `nestjs-typed-events/typeorm` instead.
   *
   * @example
   * await bus.transaction(() => db.transaction(async (tx) => bus.emit('saved', await tx.save(row))));
   */
  transaction<Result>(
    work: () => Result,
    options?: { independent?: boolean | undefined },
  ): Promise<Awaited<Result>> {
    return this[COMPONENTS].transactions.run(work, options) as never;
  }

  /**
   * Runs `work` outside any transaction, and returns its result. Use this method for an event that
   * must be sent even if the transaction rolls back, or to open a client that other code will
   * share.
   *
   * @example
   * bus.withoutTransaction(() => bus.emit('payment.failed', order));
   */
  withoutTransaction<Result>(work: () => Result): Result {
    return this[COMPONENTS].transactions.runOutside(work) as never;
  }

  /**
   * Resolves with the payload of the next event that the selector matches. During startup, and for
   * a name in the option `retain`, an event that was emitted earlier counts too. The wait has no
   * timeout unless you give one, and rejects at shutdown, so use `once` for an event that may never
   * come.
   *
   * @example
   * const paid = await bus.waitFor('order.paid', { match: { orderId }, timeout: 2000 });
   */
  waitFor<
    const S extends Suggesting<Listen, S, EventSelector<Listen>>,
    Narrowed extends Opaque<EventPayload<Listen, S>> = never,
    Envelope extends boolean = false,
    MultiArgs extends boolean = false,
    Match = unknown,
    const Failures = unknown,
  >(
    selector: S & Verified<Listen, S>,
    options?: WaitOptions<Listen, S, Narrowed, Envelope, MultiArgs, Match, Failures>,
  ): WaitPromise<Taken<Listen, S, Narrowed, Envelope, MultiArgs>> {
    return startWait(this[COMPONENTS].waits, WAIT_FOR, first(selector), options as never) as never;
  }

  /** Resolves with `{ name, payload, args }` of whichever event comes first. */
  waitForAny<
    const S extends Suggesting<Listen, S, NameList<Listen>>,
    Narrowed extends Opaque<EventPayload<Listen, S>> = never,
    Match = unknown,
    const Failures = unknown,
  >(
    names: S & Verified<Listen, S>,
    options?: WaitOptions<Listen, S, Narrowed, true, false, Match, Failures>,
  ): WaitPromise<Taken<Listen, S, Narrowed, true, false>> {
    const goal = first(names, 'names');
    return startWait(this[COMPONENTS].waits, WAIT_FOR_ANY, goal, options as never, {
      envelope: true,
    }) as never;
  }

  /**
   * Resolves when every listed event has been emitted, with the payloads in the order of `names`.
   */
  waitForAll<
    const S extends Suggesting<Listen, S, NameList<Listen>>,
    Envelope extends boolean = false,
    MultiArgs extends boolean = false,
    Match = unknown,
    const Failures = unknown,
  >(
    names: S & Verified<Listen, S>,
    options?: WaitOptions<Listen, S, never, Envelope, MultiArgs, Match, Failures>,
  ): WaitPromise<{ -readonly [I in keyof S]: Taken<Listen, S[I], never, Envelope, MultiArgs> }> {
    return startWait(
      this[COMPONENTS].waits,
      WAIT_FOR_ALL,
      allEventsGoal(names),
      options as never,
    ) as never;
  }

  /**
   * Resolves with `count` payloads, oldest first. As with `waitFor`, events emitted before the call
   * are included during startup, and for a name in the option `retain`.
   */
  waitForMany<
    const S extends Suggesting<Listen, S, EventSelector<Listen>>,
    Narrowed extends Opaque<EventPayload<Listen, S>> = never,
    Envelope extends boolean = false,
    MultiArgs extends boolean = false,
    Match = unknown,
    const Failures = unknown,
  >(
    selector: S & Verified<Listen, S>,
    count: number,
    options?: WaitOptions<Listen, S, Narrowed, Envelope, MultiArgs, Match, Failures>,
  ): WaitPromise<Taken<Listen, S, Narrowed, Envelope, MultiArgs>[]> {
    const goal = manyEventsGoal(selector, count);
    return startWait(this[COMPONENTS].waits, WAIT_FOR_MANY, goal, options as never) as never;
  }

  /**
   * Rejects the pending waits for a name. During startup, and for a name in `retain`, later waits
   * are rejected too, until the event is emitted.
   *
   * @example
   * connect().then(() => bus.emit('db.ready'), (error) => bus.reject('db.ready', error));
   */
  reject(name: EventName<Emit>, reason: unknown): void {
    this[COMPONENTS].waits.reject(checkName(name), reason);
  }

  /**
   * Forgets the retained event of one name, or of all names, so that the next wait needs a new
   * event.
   */
  forget(name?: EventName<Listen>): void {
    this[COMPONENTS].retainedEvents.forget(optionalName(name));
  }

  /**
   * Returns the selected events as an RxJS `Observable`, suitable for `@Sse()`. The observable
   * completes when the bus closes.
   */
  observe<
    const S extends Suggesting<Listen, S, EventSelector<Listen>>,
    Narrowed extends Opaque<EventPayload<Listen, S>> = never,
    Envelope extends boolean = false,
    MultiArgs extends boolean = false,
    Match = unknown,
    const Failures = unknown,
    const Ends = unknown,
  >(
    selector: S & Verified<Listen, S>,
    options?: ObserveOptions<Listen, S, Narrowed, Envelope, MultiArgs, Match, Failures, Ends>,
  ): Observable<Taken<Listen, S, Narrowed, Envelope, MultiArgs>> {
    return observe(this[COMPONENTS].waits, selector, options as never) as never;
  }

  /**
   * Returns an async iterator over the selected events, starting from this call. Leaving the loop
   * unsubscribes, and shutdown ends the iteration.
   *
   * @example
   * for await (const row of bus.iterate('import.row', { endOn: 'import.done' })) await save(row);
   */
  iterate<
    const S extends Suggesting<Listen, S, EventSelector<Listen>>,
    Narrowed extends Opaque<EventPayload<Listen, S>> = never,
    Envelope extends boolean = false,
    MultiArgs extends boolean = false,
    Match = unknown,
    const Failures = unknown,
    const Ends = unknown,
  >(
    selector: S & Verified<Listen, S>,
    options?: IterateOptions<Listen, S, Narrowed, Envelope, MultiArgs, Match, Failures, Ends>,
  ): AsyncIterableIterator<Taken<Listen, S, Narrowed, Envelope, MultiArgs>> {
    const parts = parseSelector(selector);
    return iterate(this[COMPONENTS].waits, 'iterate()', parts, options as never) as never;
  }

  /**
   * Resolves when no listener is running or queued, including the listeners of follow-up events,
   * and the transport has accepted or refused every published event. Never await `idle` inside a
   * listener, which would then wait for itself.
   */
  async idle(options?: IdleOptions): Promise<void> {
    checkOptions(options, { timeout: DURATION, signal: SIGNAL }, 'idle()');
    await this[COMPONENTS].workTracker.idle(options ?? {});
  }

  /** Returns a view of this bus that can listen and wait, but cannot emit. */
  listenOnly(): ListenOnlyBus<Listen> {
    return listenOnlyView(this) as never;
  }

  /**
   * Returns a handle that emits and listens to a single event, to pass around in place of the bus.
   */
  event<K extends EventName<Listen> & EventName<Emit>>(name: K): EventHandle<Listen, K, Emit> {
    return eventHandle(this, checkName(name)) as never;
  }

  /**
   * Resolves when the `transport` is connected and has created the consumer groups added so far.
   * Rejects if the transport cannot connect. A Nest app awaits this method automatically.
   */
  ready(): Promise<void> {
    return this[COMPONENTS].link.ready();
  }

  /**
   * Waits for running listeners, for at most `timeout` ms (default 10,000), then ends streams,
   * rejects pending waits and removes the listeners. A Nest app closes its buses automatically.
   */
  async close(options?: { timeout?: number | undefined }): Promise<void> {
    checkOptions(options, { timeout: DURATION }, 'close()');
    const timeout = options?.timeout ?? DEFAULT_SHUTDOWN_TIMEOUT;
    await new Shutdown([{ lifecycle: this[COMPONENTS].lifecycle, timeout }]).run();
  }
}

function optionalName(name: unknown): Name | undefined {
  return name === undefined ? undefined : checkName(name);
}

function waitMethod(name: keyof TypedEventBus & `waitFor${string}`): WaitMethod {
  return { label: `${name}()`, entry: TypedEventBus.prototype[name] };
}

const WAIT_FOR = waitMethod('waitFor');
const WAIT_FOR_ANY = waitMethod('waitForAny');
const WAIT_FOR_ALL = waitMethod('waitForAll');
const WAIT_FOR_MANY = waitMethod('waitForMany');

// Give each of these methods a property, because tracing proxies, such as the one in
// @nestjs/observe, do not wrap a function that has properties of its own. A wrapper would return a
// chained promise instead of the bus's promise. The bus would then wrongly see its promise as
// awaited, `cancel` would be lost, and the caller's stack frame would be hidden.
for (const method of [
  'emitAsync',
  'emitSerial',
  'publish',
  'publishWith',
  'waitFor',
  'waitForAny',
  'waitForAll',
  'waitForMany',
] as const) {
  Object.assign(TypedEventBus.prototype[method], { returnsOwnPromise: true });
}
