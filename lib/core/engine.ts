import { type DebugHook, debugObserver } from './debug.js';
import { EmitterBridge } from './emitter-bridge.js';
import { type Args, type Delivery, envelopeOf, errorOf } from './envelope.js';
import { BusClosedError } from './errors.js';
import { type Around, type CallContext, Hooks, type Log } from './hooks.js';
import { Dispatcher } from './listeners/dispatcher.js';
import { ListenerTable, type Route } from './listeners/listener-table.js';
import type { Subscription } from './listeners/subscription.js';
import { Memory } from './memory.js';
import { ANY, DURATION, FUNCTION, type Rules } from './option-rules.js';
import { Publisher } from './publishing/publisher.js';
import type { Transport } from './publishing/transport.js';
import { Schemas } from './schemas.js';
import { coversAny, isPattern, listParts, type Name } from './selector.js';
import { onAbort } from './support/cancellation.js';
import { quoteAll } from './support/text.js';
import { isObject } from './support/values.js';
import type { StandardSchema } from './types/schema.js';
import type { WaitSource } from './waits/wait.js';
import { offerAll, WatchTable } from './waits/watch-table.js';

/** The key of a bus's engine, shared by the ESM and CommonJS builds. */
export const ENGINE: unique symbol = Symbol.for('nestjs-typed-events.engine');

/** The key of the option through which an app hands itself to a bus that it creates. */
export const HOST: unique symbol = Symbol.for('nestjs-typed-events.host');

/** What a bus needs to know of the app that it is part of. */
export interface Host {
  readonly busName: string;
  readonly log: Log;
  /** False until the app's handlers are bound. */
  readonly bound: boolean;
  /** Whether a handler that is not bound yet will get an event that is emitted now. */
  willHear(name: Name): boolean;
}

const NO_APP: Host = { busName: 'default', log: console, bound: true, willHear: () => false };

export interface EngineOptions {
  readonly emitter?: unknown;
  readonly retain?: unknown;
  readonly schemas?: Readonly<Record<Name, StandardSchema | undefined>>;
  readonly onError?: (error: unknown, context: CallContext) => unknown;
  readonly around?: Around;
  readonly debug?: boolean | DebugHook;
  readonly waitTimeout?: number;
  readonly transport?: Transport;
  readonly [HOST]?: Host;
}

export const BUS_RULES: Rules = {
  emitter: ANY,
  retain: ANY,
  schemas: { expected: 'an object of schemas by event name', test: isObject },
  onError: FUNCTION,
  around: FUNCTION,
  debug: {
    expected: 'a boolean or a function',
    test: (value) => typeof value === 'boolean' || typeof value === 'function',
  },
  waitTimeout: DURATION,
  transport: {
    expected: 'a transport, such as the result of redisStreams()',
    test: (value) => isObject(value) && typeof value.open === 'function',
  },
};

/** How one kind of emit calls its listeners. Returns whether any of them took the event. */
export interface Caller {
  callAll(route: Route, name: Name, args: Args, delivery: Delivery | undefined): boolean;
}

/** Holds the parts of a bus, and takes each event through them. */
export class Engine implements WaitSource {
  host: Host;
  readonly hooks: Hooks;
  readonly listeners: ListenerTable;
  readonly watchers: WatchTable;
  readonly dispatcher: Dispatcher;
  readonly memory: Memory;
  readonly bridge: EmitterBridge | undefined;
  readonly publisher: Publisher;
  readonly waitTimeout: number | undefined;
  monitor: WaitSource['monitor'] = undefined;
  closed = false;
  private readonly schemas: Schemas | undefined;

  constructor(options: EngineOptions) {
    const { emitter, schemas, around, debug } = options;
    const retain = listParts(options.retain ?? [], 'retain');
    this.host = options[HOST] ?? NO_APP;
    this.waitTimeout = options.waitTimeout;
    this.schemas = schemas && new Schemas(schemas);
    this.hooks = new Hooks(this.host.log, options.onError);
    if (around) this.hooks.add({ around });
    if (debug) this.hooks.add(debugObserver(this.hooks, debug));
    this.bridge =
      emitter === undefined
        ? undefined
        : new EmitterBridge(emitter, (name, ...args) => this.relay(name, args));
    const retains = (name: Name): boolean => coversAny(retain, name);
    const isPlain = (name: Name): boolean => !retains(name) && !this.schemas?.has(name);
    this.listeners = new ListenerTable(this.bridge, this.hooks, isPlain);
    this.watchers = new WatchTable(this.bridge, this.hooks);
    this.dispatcher = new Dispatcher(this.listeners, this.hooks);
    this.memory = new Memory(retain.length > 0 ? retains : undefined, this.hooks);
    for (const part of retain) if (!isPattern(part)) this.bridge?.hold(part);
    this.publisher = new Publisher(this, options.transport);
  }

  emit(name: Name, ...args: unknown[]): boolean {
    return this.send(name, this.validate(name, args), this.dispatcher);
  }

  /**
   * `emit` with one argument. Where only plain listeners care about the event, every other step of
   * `send` would do nothing, so it goes the short way, which allocates nothing.
   */
  emitOne(name: Name, payload: unknown): boolean {
    const { hooks, watchers, dispatcher, bridge } = this;
    const route = this.listeners.plainRoutes.get(name);
    if (
      route === undefined ||
      this.memory.starting ||
      hooks.observesEmits ||
      hooks.around !== undefined ||
      (watchers.size > 0 && watchers.has(name))
    ) {
      return this.emit(name, payload);
    }
    dispatcher.guard.enter(name);
    try {
      dispatcher.callPlain(route, name, payload);
      if (bridge !== undefined) bridge.forward(name, payload);
    } finally {
      dispatcher.guard.depth--;
    }
    return true;
  }

  /** The arguments as listeners get them. Throws if the payload fails its schema. */
  validate(name: Name, args: Args): Args {
    return this.schemas === undefined ? args : this.schemas.parse(name, args);
  }

  /**
   * The way of every valid event: observers and memory, waits and streams, listeners, and last the
   * supplied emitter. Returns whether anything listened.
   *
   * Each part that an app may not use costs one test of a field here.
   */
  send(name: Name, args: Args, caller: Caller, delivery?: Delivery, forward = true): boolean {
    const { listeners, bridge } = this;
    const { guard } = this.dispatcher;
    let route = listeners.route(name);
    let listened = route.length > 0;
    let taken = false;
    guard.enter(name);
    try {
      if (listeners.grouped > 0) route = this.takeTurns(route, args, delivery);
      if (this.watchers.size > 0 || this.memory.active || this.hooks.observesEmits) {
        const watchersTook = this.announce(name, args, delivery);
        listened ||= watchersTook !== undefined;
        taken = watchersTook === true;
      }
      taken = caller.callAll(route, name, args, delivery) || taken;
      if (bridge !== undefined) {
        if (!taken && bridge.hasOthers(name)) listened = taken = true;
        if (forward) bridge.forward(name, args[0], args.length === 1 ? undefined : args);
      }
    } finally {
      guard.depth--;
    }
    if (!taken && name === 'error') this.throwUnheard(args);
    return listened;
  }

  subscribe(subscription: Subscription): void {
    if (this.closed) {
      throw new BusClosedError(
        `Cannot listen to ${quoteAll(subscription.parts)}: the bus is closed. Create a new bus, or a new app.`,
      );
    }
    const { signal } = subscription.options;
    if (signal?.aborted) return;
    if (signal) subscription.onRemoved = onAbort(signal, () => this.listeners.remove(subscription));
    try {
      this.listeners.add(subscription);
    } catch (error) {
      // The emitter or the transport refused a part, so the listener is not left half added.
      this.listeners.remove(subscription);
      subscription.onRemoved();
      throw error;
    }
  }

  reject(name: Name, reason: unknown): void {
    this.memory.reject(name, reason);
    this.watchers.refuse(name, reason);
    for (const observer of this.hooks.observers) observer.rejected?.(name, reason);
  }

  /** Leaves one member of each group in a route, or none if a transport serves the groups. */
  takeTurns(route: Route, args: Args, delivery: Delivery | undefined): Route {
    return delivery !== undefined && this.publisher.isRemote
      ? route.filter(({ options }) => options.group === undefined)
      : this.dispatcher.groups.narrow(route, args);
  }

  explain(): string {
    return this.host.bound
      ? ''
      : ' No @OnEvent handler is bound, because the app has not been initialised: ' +
          'call "await app.init()" first.';
  }

  reportLate(error: unknown, parts: readonly Name[]): void {
    this.dispatcher.report(error, 'trigger', parts[0]!, []);
  }

  /** An event that was emitted straight on the supplied emitter. */
  private relay(name: Name, args: Args): void {
    this.send(name, this.validate(name, args), this.dispatcher, undefined, false);
  }

  /** Returns whether a wait or stream took the event, or `undefined` if none watches its name. */
  private announce(name: Name, args: Args, delivery: Delivery | undefined): boolean | undefined {
    const { watchers, memory, hooks } = this;
    const event = envelopeOf(name, args, delivery);
    const selected = watchers.size > 0 ? watchers.select(name, event.payload) : undefined;
    if (memory.active) memory.remember(event);
    if (hooks.observesEmits) for (const observer of hooks.observers) observer.emitted?.(event);
    return selected && offerAll(selected, event);
  }

  private throwUnheard(args: Args): void {
    if (this.host.willHear('error')) return;
    throw errorOf(envelopeOf('error', args), 'was emitted, and nobody heard it. Add a listener.');
  }
}

/** The engine of a bus from either build, or `undefined` for anything else, such as a mock. */
export function engineOf(bus: unknown): Engine | undefined {
  return isObject(bus) && Object.hasOwn(bus, ENGINE) ? (bus[ENGINE] as Engine) : undefined;
}
