/// <reference lib="esnext.disposable" preserve="true" />
import type { Transport } from '../contracts/transport.js';
import type { SupportedEmitter } from './emitters.js';
import type {
  EventArgs,
  EventEnvelope,
  EventListener,
  EventPayload,
  ListenerReturn,
  Rest,
} from './event-map.js';
import type { FlowOptions } from './flow-options.js';
import type { AppEvents } from './names.js';
import type { ReplacedBusOptions, ReplacedListenerOptions } from './replaced-options.js';
import type { SchemasFor, VerifiedSchemas } from './schema.js';
import type { PlausibleSelector } from './selector.js';
import type { SelectorOption, VerifiedListener } from './verdicts.js';

/** The listener call that a hook is about. */
export interface HandlerContext<M = AppEvents> {
  readonly event: EventEnvelope<M>;
  /** `Class.method` for an `@OnEvent` handler, else the function's name. */
  readonly handler: string;
  /** For a listener with `batch`: all the events of the call, of which `event` is the first. */
  readonly events?: readonly EventEnvelope<M>[];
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
  /** An emitter of yours, such as Node's or EventEmitter2. It and the bus hear each other's events. */
  emitter?: SupportedEmitter | undefined;
  /** Events to remember, such as `db.ready`: `waitFor` then resolves even if one came earlier. */
  retain?: PlausibleSelector<M> | undefined;
  /** Standard Schema validators by event name. Listeners get the parsed payload. */
  schemas?: SchemasFor<M> | undefined;
  /** Gets each failure that no caller awaits. By default it is logged, without the payload. */
  onError?: ((error: unknown, context: HandlerContext<M>) => unknown) | undefined;
  /** Sends listeners' failures to `onError`, even if the emit is awaited. A listener can override it. */
  suppressErrors?: boolean | undefined;
  /**
   * If several listeners fail, `emitAsync` rejects with an `AggregateError`. Set this to `false` to
   * reject with the error that came first, which an exception filter knows. The others go to `onError`.
   */
  aggregateErrors?: boolean | undefined;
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

/** Bus options whose `retain` and `schemas` are checked as the call has them. */
export type VerifiedOptions<Options, M, Retain, Schemas> = Omit<Options, 'retain' | 'schemas'> & {
  /** Events to remember, such as `db.ready`: `waitFor` then resolves even if one came earlier. */
  retain?: SelectorOption<NoInfer<M>, Retain, PlausibleSelector<NoInfer<M>>> | undefined;
  /** Standard Schema validators by event name. Listeners get the parsed payload. */
  schemas?: VerifiedSchemas<NoInfer<M>, Schemas> | undefined;
};

/** The options that `on`, `once` and `@OnEvent` share. */
export interface HandlerOptions<M, S, Envelope extends boolean = false>
  extends FlowOptions<M, S>, ReplacedListenerOptions {
  /** Higher runs first, and ties in order of subscription. Default 0. */
  priority?: number | undefined;
  /** Unsubscribes after this many calls. */
  times?: number | undefined;
  /** Skips events for which it is false. Synchronous, and always given the arguments. */
  filter?: ((...args: EventArgs<M, S>) => boolean) | undefined;
  /** Gives the listener `{ name, payload, args }` in place of the arguments. */
  envelope?: Envelope | undefined;
  /**
   * Runs the listener after the emitting code has returned: in a microtask or, with `'task'`, in a
   * later turn of the event loop. Awaited emits still wait for it.
   */
  defer?: boolean | 'task' | undefined;
  /** Only one listener of this group gets each event. For a published event, one on all instances. */
  group?: string | undefined;
  /** Inside a transaction, runs only after the commit, even under `emitAsync`. */
  afterCommit?: boolean | undefined;
  /** Sends its failure to `onError`, even if the emit is awaited. Its result is then `undefined`. */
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

/** The listener that goes with the options `envelope` and `batch`. */
export type ListenerFor<M, S, Envelope, Batch = unknown> = [Batch] extends [object]
  ? (events: ItemOfBatch<M, S, Envelope>[]) => unknown
  : ListenerOfOne<M, S, Envelope>;

type ItemOfBatch<M, S, Envelope> = Envelope extends true ? EventEnvelope<M, S> : EventPayload<M, S>;

// If `envelope` may be either, so may what it is given.
type ListenerOfOne<M, S, Envelope> = [Envelope] extends [false]
  ? EventListener<M, S>
  : [Envelope] extends [true]
    ? (event: EventEnvelope<M, S>) => ListenerReturn<M, S>
    : (
        first: EventEnvelope<M, S> | EventPayload<M, S>,
        ...rest: Partial<Rest<EventArgs<M, S>>>
      ) => ListenerReturn<M, S>;

// The same, checked against the function that the call was given.
export type ListenerAsGiven<M, S, Envelope, Given, Batch = unknown> = ListenerFor<
  M,
  S,
  Envelope,
  Batch
> &
  VerifiedListener<Given, ListenerFor<M, S, Envelope, Batch>, M | S>;

/** Removes a listener. Call it, or hold it in a `using` declaration. */
export interface Unsubscribe extends Disposable {
  (): void;
}
