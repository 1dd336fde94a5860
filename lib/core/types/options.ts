/// <reference lib="esnext.disposable" preserve="true" />
import type { Transport } from '../publishing/transport.js';
import type { SupportedEmitter } from './emitters.js';
import type {
  EventArgs,
  EventEnvelope,
  EventListener,
  EventPayload,
  ListenerReturn,
  Rest,
} from './event-map.js';
import type { AppEvents, EventName } from './names.js';
import type {
  ReplacedBusOptions,
  ReplacedListenerOptions,
  ReplacedWaitOptions,
} from './replaced-options.js';
import type { StandardSchema } from './schema.js';
import type { EventSelector } from './selector.js';

/** The listener call that a hook is about. */
export interface HandlerContext<M = AppEvents> {
  readonly event: EventEnvelope<M>;
  /** `Class.method` for an `@OnEvent` handler, else the function's name. */
  readonly handler: string;
}

/** What a `debug` function is told besides the message. */
export type DebugDetail<M = AppEvents> =
  | { readonly action: 'emit'; readonly event: EventEnvelope<M> }
  | {
      readonly action: 'subscribe' | 'unsubscribe';
      readonly selector: string | symbol;
      readonly handler: string;
    }
  | {
      readonly action: 'hold' | 'release' | 'drop';
      readonly event: EventEnvelope<M>;
      /** The event's name, and `transaction()`: every detail but an emit's has these two. */
      readonly selector: string | symbol;
      readonly handler: string;
    };

/** Headers as they are given. One whose value is `undefined` is left out. */
type GivenHeaders = Readonly<Record<string, string | undefined>>;

/** What `publishWith` adds to an event. */
export interface PublishDetails {
  /** The envelope's `id`, at every attempt and after a redrive. At most 256 characters. */
  id?: string | undefined;
  /** The envelope's `headers`: at most 64, of 16,384 characters in all. */
  headers?: GivenHeaders | undefined;
}

export interface TypedEventBusOptions<M = AppEvents> extends ReplacedBusOptions {
  /** An emitter to join both ways: Node's, EventEmitter2, eventemitter3, mitt or the like. */
  emitter?: SupportedEmitter | undefined;
  /** Events whose latest emit answers later waits at once. */
  retain?: EventSelector<M> | undefined;
  /** Standard Schema validators by event name. Listeners get the parsed payload. */
  schemas?: { readonly [K in EventName<M>]?: StandardSchema<unknown, unknown> } | undefined;
  /** Gets each failure that no caller awaits. By default it is logged, without the payload. */
  onError?: ((error: unknown, context: HandlerContext<M>) => unknown) | undefined;
  /** The `suppressErrors` of listeners that do not say. Default `false`. */
  suppressErrors?: boolean | undefined;
  /** Wraps each listener call. It must call `next`, and should return what that returns. */
  around?: ((next: () => unknown, context: HandlerContext<M>) => unknown) | undefined;
  /** Logs each emit, subscription and removal, or hands them to a function. */
  debug?: boolean | ((message: string, detail: DebugDetail<M>) => unknown) | undefined;
  /** The `timeout` of waits that give none, in ms. By default there is none. */
  waitTimeout?: number | undefined;
  /** Carries `publish` to other instances. Without one, it delivers in this process. */
  transport?: Transport | undefined;
  /** Gives the headers of each published event, at the call. Those of `publishWith` win. */
  headers?: ((event: EventEnvelope<M>) => GivenHeaders | undefined) | undefined;
}

/** The options that `on`, `once` and `@OnEvent` share. */
export interface HandlerOptions<
  M,
  S,
  Envelope extends boolean = false,
> extends ReplacedListenerOptions {
  /** Higher runs first, and ties in order of subscription. Default 0. */
  priority?: number | undefined;
  /** Unsubscribes after this many calls. */
  times?: number | undefined;
  /** Skips events for which it is false. Synchronous, and always given the arguments. */
  filter?: ((...args: EventArgs<M, S>) => boolean) | undefined;
  /** Gives the listener the envelope instead of the arguments. */
  envelope?: Envelope | undefined;
  /** Runs the listener in a microtask, after the emitting code has returned. */
  defer?: boolean | undefined;
  /** Of the listeners in one group, only one gets each event, in turn. */
  group?: string | undefined;
  /** Inside a `transaction`, runs only after the commit, whatever the kind of emit. */
  afterCommit?: boolean | undefined;
  /** Its failure goes to `onError` and never to a caller, who gets `undefined` for its result. */
  suppressErrors?: boolean | undefined;
}

export interface ListenerOptions<M, S, Envelope extends boolean = false> extends HandlerOptions<
  M,
  S,
  Envelope
> {
  /** Unsubscribes on abort. */
  signal?: AbortSignal | undefined;
}

// The listener that goes with the `envelope` option.
export type ListenerFor<M, S, Envelope> = [Envelope] extends [true]
  ? (event: EventEnvelope<M, S>) => ListenerReturn<M, S>
  : EventListener<M, S>;

/** Removes a listener. Call it, or hold it in a `using` declaration. */
export interface Unsubscribe extends Disposable {
  (): void;
}

/** A payload with any of its fields left out, at any depth. Arrays keep their length. */
export type PayloadMatch<Payload> = unknown extends Payload
  ? unknown
  : Payload extends Date | ((...args: never) => unknown)
    ? Payload
    : Payload extends readonly (infer Item)[]
      ? readonly PayloadMatch<Item>[]
      : Payload extends object
        ? { readonly [K in keyof Payload]?: PayloadMatch<Payload[K]> }
        : Payload;

/** The options that waits and streams share. `Names` is what `rejectOn` and `endOn` may hold. */
interface WatchOptions<
  Payload,
  Args,
  Names,
  Narrowed extends Payload,
  Envelope,
  MultiArgs,
> extends ReplacedWaitOptions {
  /** Fails it with the signal's reason, at once if that is already aborted. */
  signal?: AbortSignal | undefined;
  /** Takes only events whose payload has these values. Indexed, so many such waits stay cheap. */
  match?: PayloadMatch<Payload> | undefined;
  /** Takes only events whose arguments pass. May be asynchronous, and may narrow the payload. */
  filter?:
    | ((payload: Payload, ...rest: Rest<Args>) => payload is Narrowed)
    | ((payload: Payload, ...rest: Rest<Args>) => boolean | PromiseLike<boolean>)
    | undefined;
  /** Events that fail it: with their payload if that is an `Error`, else a `FailureEventError`. */
  rejectOn?: Names | undefined;
  /** Gives the envelope instead of the payload. */
  envelope?: Envelope | undefined;
  /** Gives all the arguments instead of the payload. */
  multiArgs?: MultiArgs | undefined;
}

export interface BaseWaitOptions<
  Payload,
  Args,
  Names,
  Narrowed extends Payload,
  Envelope,
  MultiArgs,
> extends WatchOptions<Payload, Args, Names, Narrowed, Envelope, MultiArgs> {
  /** Rejects with `WaitTimeoutError` after this many ms. `Infinity` is none. */
  timeout?: number | undefined;
  /** Called once the wait is subscribed. The wait also waits for its result, and fails with it. */
  trigger?: (() => unknown) | undefined;
  /** `false` ignores remembered events. Default `true`, or `false` with a `trigger`. */
  past?: boolean | undefined;
}

export interface BaseObserveOptions<
  Payload,
  Args,
  Names,
  Narrowed extends Payload,
  Envelope,
  MultiArgs,
> extends WatchOptions<Payload, Args, Names, Narrowed, Envelope, MultiArgs> {
  /** Events that end the stream. */
  endOn?: Names | undefined;
  /** Ends the stream after this many events. */
  limit?: number | undefined;
}

export interface BaseIterateOptions<
  Payload,
  Args,
  Names,
  Narrowed extends Payload,
  Envelope,
  MultiArgs,
> extends BaseObserveOptions<Payload, Args, Names, Narrowed, Envelope, MultiArgs> {
  /** How many events may wait to be read. Default 10,000. */
  bufferSize?: number | undefined;
  /** What a full buffer does. By default it throws, after the buffered events have been read. */
  overflow?: 'error' | 'drop-oldest' | 'drop-newest' | undefined;
}

/** The options of `waitFor`, `waitForAny`, `waitForAll` and `waitForMany`. */
export type WaitOptions<
  M,
  S,
  Narrowed extends EventPayload<M, S> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
> = BaseWaitOptions<
  EventPayload<M, S>,
  EventArgs<M, S>,
  EventSelector<M>,
  Narrowed,
  Envelope,
  MultiArgs
>;

/** The options of `observe`. */
export type ObserveOptions<
  M,
  S,
  Narrowed extends EventPayload<M, S> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
> = BaseObserveOptions<
  EventPayload<M, S>,
  EventArgs<M, S>,
  EventSelector<M>,
  Narrowed,
  Envelope,
  MultiArgs
>;

/** The options of `iterate`. */
export type IterateOptions<
  M,
  S,
  Narrowed extends EventPayload<M, S> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
> = BaseIterateOptions<
  EventPayload<M, S>,
  EventArgs<M, S>,
  EventSelector<M>,
  Narrowed,
  Envelope,
  MultiArgs
>;

/** The limits of `idle`. */
export interface IdleOptions {
  /** Rejects after this many ms, naming the listeners that still run. By default there is none. */
  timeout?: number | undefined;
  /** Rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
}

/** The promise of a wait. */
export interface WaitPromise<T> extends Promise<T> {
  /** Rejects the wait, by default with an `AbortError`, without an unhandled rejection. */
  cancel(reason?: unknown): void;
}

// What a filter left of the payload. The `infer` keeps an expected type from narrowing it instead.
export type NarrowedPayload<Payload, Narrowed> = [Narrowed] extends [never]
  ? Payload
  : [Narrowed] extends [infer Kept]
    ? Kept
    : never;

// The envelopes whose payload can pass a narrowing filter.
export type NarrowedEnvelope<Envelope, Narrowed> = [Narrowed] extends [never]
  ? Envelope
  : Envelope extends { readonly payload: infer Payload }
    ? [Payload] extends [Narrowed]
      ? Envelope
      : [Extract<Narrowed, Payload>] extends [never]
        ? never
        : Envelope & { readonly payload: Extract<Narrowed, Payload> }
    : never;

// What a wait or a stream gives for each event.
export type Taken<M, S, Narrowed, Envelope, MultiArgs> =
  NoInfer<Envelope> extends true
    ? NarrowedEnvelope<EventEnvelope<M, S>, Narrowed>
    : NoInfer<MultiArgs> extends true
      ? EventArgs<M, S>
      : NarrowedPayload<EventPayload<M, S>, Narrowed>;
