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
import { all, first, many } from '../waits/goals.js';
import { iterate, observe } from '../waits/streams.js';
import { startWait, type WaitMethod } from '../waits/wait.js';

type NameList<M> = [M] extends [unknown] ? readonly (EventName<M> | EventPattern)[] : never;

const COMPONENTS: unique symbol = Symbol.for('nestjs-typed-events.parts');

/** A bus without any way to emit. */
export type ListenOnlyBus<M = AppEvents> = Pick<
  TypedEventBus<M>,
  (typeof LISTENING_METHODS)[number]
>;

/**
 * The event bus: emit events on it, listen to them, and wait for them. Names and payloads are checked
 * against `AppEvents`. Inject it in a Nest app, or make one with `new`. It can be subclassed.
 *
 * A listener's failure goes to the code that awaits the emit. If nothing awaits it, it goes to the
 * option `onError`, which by default logs it. `@OnEvent` handlers count as listeners throughout.
 *
 * @example
 * constructor(private readonly events: TypedEventBus) {}
 *
 * @typeParam Listen The events that can be heard.
 * @typeParam Emit The events that can be emitted, where those differ.
 */
export class TypedEventBus<Listen = AppEvents, Emit = Listen> {
  /** @internal Under a symbol, and not `#private`, so that a bus also works behind a proxy. */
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
   * Calls a function for each event of a name, a list of names, or a pattern. In a pattern, `*` stands
   * for one part between dots, and `**` for any number.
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

  /** Removes a function that `on` or `once` added. If it was added twice, one stays. */
  off<const S extends Suggesting<Listen, S, EventSelector<Listen>>>(
    selector: S & Verified<Listen, S>,
    listener: (...args: never) => unknown,
  ): void {
    unlisten(this[COMPONENTS].listeners, selector, listener);
  }

  /** `on`, as Node has it: it returns the bus. */
  addListener<K extends EventName<Listen>>(name: K, listener: EventListener<Listen, K>): this {
    listen(this[COMPONENTS], 'on()', name, listener, undefined);
    return this;
  }

  /** `off`, as Node has it: it returns the bus. */
  removeListener<K extends EventName<Listen>>(name: K, listener: EventListener<Listen, K>): this {
    unlisten(this[COMPONENTS].listeners, name, listener);
    return this;
  }

  /** Removes the listeners of one name or pattern, or all, handlers included. Waits and streams go on. */
  removeAllListeners(name?: EventName<Listen> | EventPattern): this {
    this[COMPONENTS].listeners.clear(optionalName(name));
    return this;
  }

  /** The listeners that an event would call, in order. For a pattern, those added under that pattern. */
  listeners(name?: EventName<Listen> | EventPattern): ((...args: never) => unknown)[] {
    return this[COMPONENTS].listeners.query(optionalName(name)).map(({ listener }) => listener);
  }

  /** How many listeners, waits and streams an event would reach, or how many there are in all. */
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
   * Calls all listeners now, and does not wait for those that are asynchronous. Their failures go to
   * `onError`. Inside a transaction, the event waits for the commit.
   *
   * @returns Whether anything listened.
   * @example
   * bus.emit('order.created', order);
   */
  emit<const K extends Suggesting<Emit, K, EventName<Emit>>>(
    name: K,
    ...args: EmitArgs<Emit, K>
  ): boolean {
    // `args` is only indexed or spread, which lets V8 do without the array.
    return args.length === 1
      ? this[COMPONENTS].pipeline.emitOne(name, args[0])
      : this[COMPONENTS].pipeline.emit(name, ...args);
  }

  /**
   * Starts all listeners at once, and resolves with their results, in their order. If one fails, it
   * rejects with that error once all have ended. If several fail, it rejects with an `AggregateError`,
   * unless the option `aggregateErrors` is `false`.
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
   * Runs the listeners one by one, and resolves with their results. The first failure stops the rest,
   * and rejects. Use it where a listener may refuse what is about to happen.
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
   * Runs one listener at each step of the iterator, and yields its result or throws its failure.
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
   * one, it delivers later in this process. Resolves once the event is stored, not once it is handled.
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
   * `publish`, with an `id` by which a handler can recognise a repeat, or with `headers`.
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
   * Makes events wait for a database commit. Put it around your ORM's own transaction: what you `emit`
   * or `publish` inside goes out if `work` resolves, and is dropped if it rejects. Inside another
   * `transaction`, the events wait for that one too, unless you pass `independent: true`.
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
   * Runs `work` outside any transaction, and returns what it returns. Use it for an event that must
   * go out although the transaction rolls back, or to open a client that others will share.
   *
   * @example
   * bus.withoutTransaction(() => bus.emit('payment.failed', order));
   */
  withoutTransaction<Result>(work: () => Result): Result {
    return this[COMPONENTS].transactions.runOutside(work) as never;
  }

  /**
   * Resolves with the payload of the next such event. During startup, and for a name in the option
   * `retain`, an event that has already come counts too. It has no timeout unless you give one, and it
   * rejects at shutdown, so for an event that may never come use `once`.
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

  /** Resolves when each event has come, with the payloads in the order asked. */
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
    return startWait(this[COMPONENTS].waits, WAIT_FOR_ALL, all(names), options as never) as never;
  }

  /** Resolves with `count` payloads, oldest first. Earlier events count as they do for `waitFor`. */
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
    const goal = many(selector, count);
    return startWait(this[COMPONENTS].waits, WAIT_FOR_MANY, goal, options as never) as never;
  }

  /**
   * Fails the pending waits for a name. During startup, and for a name in `retain`, later waits fail
   * too, until the event is emitted.
   *
   * @example
   * connect().then(() => bus.emit('db.ready'), (error) => bus.reject('db.ready', error));
   */
  reject(name: EventName<Emit>, reason: unknown): void {
    this[COMPONENTS].waits.reject(checkName(name), reason);
  }

  /** Forgets the earlier event of one name, or of all, so that the next wait needs a new one. */
  forget(name?: EventName<Listen>): void {
    this[COMPONENTS].retainedEvents.forget(optionalName(name));
  }

  /** The events as an RxJS `Observable`, fit for `@Sse()`. It completes when the bus closes. */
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
   * The events one by one, from this call on. Leaving the loop unsubscribes, and shutdown ends it.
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
   * Resolves when no listener is running or queued, those of follow-up events included, and the
   * transport has accepted or refused what was published. Never await it in a listener.
   */
  async idle(options?: IdleOptions): Promise<void> {
    checkOptions(options, { timeout: DURATION, signal: SIGNAL }, 'idle()');
    await this[COMPONENTS].workTracker.idle(options ?? {});
  }

  /** An object that can listen and wait, and has no way to emit. */
  listenOnly(): ListenOnlyBus<Listen> {
    return listenOnlyView(this) as never;
  }

  /** A handle on one event, to pass around in place of the bus. */
  event<K extends EventName<Listen> & EventName<Emit>>(name: K): EventHandle<Listen, K, Emit> {
    return eventHandle(this, checkName(name)) as never;
  }

  /**
   * Resolves when the `transport` is connected and the groups added so far exist in it, and rejects
   * if it cannot connect. A Nest app awaits this itself.
   */
  ready(): Promise<void> {
    return this[COMPONENTS].link.ready();
  }

  /**
   * Waits for running listeners, for at most `timeout` ms (default 10,000), then ends streams,
   * rejects pending waits and removes the listeners. A Nest app does this itself.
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

// Tracing proxies such as @nestjs/observe's replace a method's promise with one chained to it, which
// counts as awaited, has no `cancel` and hides the caller. They leave a function with fields alone.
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
