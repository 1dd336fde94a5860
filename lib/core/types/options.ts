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

/** Describes the listener call for which `onError` or `around` is invoked. */
export interface HandlerContext<M = AppEvents> {
  readonly event: EventEnvelope<M>;
  /** `Class.method` for an `@OnEvent` handler, else the function's name. */
  readonly handler: string;
  /** For a listener with `batch`: all events in the batch. `event` is the first of them. */
  readonly events?: readonly EventEnvelope<M>[];
}

/** The structured details that a `debug` function receives with each message. */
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
      /**
       * For the actions `hold`, `release` and `drop`, `selector` is the event's name, and `handler`
       * is the text `transaction()`.
       */
      readonly selector: string | symbol;
      readonly handler: string;
    };

/** Headers as the caller passes them. A header whose value is `undefined` is omitted. */
type GivenHeaders = Readonly<Record<string, string | undefined>>;

/** The options of `publishWith`. */
export interface PublishDetails {
  /**
   * Becomes the envelope's `id`, and stays the same when the event is retried, or is sent again
   * from the dead letters. At most 256 characters.
   */
  id?: string | undefined;
  /** Becomes the envelope's `headers`. At most 64 headers, with 16,384 characters in total. */
  headers?: GivenHeaders | undefined;
  /**
   * Makes the event due after this many ms. A negative delay counts as 0. PostgreSQL stores the
   * event until then, a bus without a transport uses a timer, and Redis refuses this option.
   */
  delay?: number | undefined;
  /**
   * Writes the event at once in this database transaction: a `pg` client, a TypeORM manager or query
   * runner, or the transaction object of Prisma, Kysely, Drizzle, Knex or MikroORM. Requires the
   * PostgreSQL transport. A bus without a transport ignores this option.
   */
  transaction?: object | undefined;
}

export interface TypedEventBusOptions<M = AppEvents> extends ReplacedBusOptions {
  /**
   * An existing emitter to connect, such as Node's `EventEmitter` or EventEmitter2. The emitter and
   * the bus receive each other's events.
   */
  emitter?: SupportedEmitter | undefined;
  /**
   * Events to remember, such as `db.ready`. `waitFor` then resolves even if the event was emitted
   * before the call.
   */
  retain?: PlausibleSelector<M> | undefined;
  /** Standard Schema validators by event name. Listeners get the parsed payload. */
  schemas?: SchemasFor<M> | undefined;
  /**
   * Receives each failure that no caller awaits. By default the failure is logged, without the
   * payload. Your function replaces that log. To keep the log, rethrow the error.
   */
  onError?: ((error: unknown, context: HandlerContext<M>) => unknown) | undefined;
  /**
   * Sends listener failures to `onError`, even if the emit is awaited. Each listener can override
   * this option.
   */
  suppressErrors?: boolean | undefined;
  /**
   * If several listeners fail, `emitAsync` rejects with an `AggregateError`. Set this option to
   * `false` to reject with the first error instead, which a Nest exception filter can recognise.
   * The other errors then go to `onError`.
   */
  aggregateErrors?: boolean | undefined;
  /**
   * Wraps each listener call. The function must call `next`, and should return the result of
   * `next`.
   */
  around?: ((next: () => unknown, context: HandlerContext<M>) => unknown) | undefined;
  /**
   * `true` logs each emit, subscription and removal. A function receives those messages instead.
   */
  debug?: boolean | ((message: string, detail: DebugDetail<M>) => unknown) | undefined;
  /** The default `timeout` of waits, in ms. Without this option, waits have no time limit. */
  waitTimeout?: number | undefined;
  /**
   * Carries published events to other instances. Without a transport, `publish` delivers in this
   * process.
   */
  transport?: Transport | undefined;
  /**
   * Returns the headers for each published event, and is called during `publish`. Headers passed to
   * `publishWith` take precedence.
   */
  headers?: ((event: EventEnvelope<M>) => GivenHeaders | undefined) | undefined;
}

/**
 * Bus options whose `retain` and `schemas` are checked against the types inferred from the call.
 */
export type VerifiedOptions<Options, M, Retain, SchemaValidator> = Omit<
  Options,
  'retain' | 'schemas'
> & {
  /**
   * Events to remember, such as `db.ready`. `waitFor` then resolves even if the event was emitted
   * before the call.
   */
  retain?: SelectorOption<NoInfer<M>, Retain, PlausibleSelector<NoInfer<M>>> | undefined;
  /** Standard Schema validators by event name. Listeners get the parsed payload. */
  schemas?: VerifiedSchemas<NoInfer<M>, SchemaValidator> | undefined;
};

/** The options that `on`, `once` and `@OnEvent` share. */
export interface HandlerOptions<M, S, Envelope extends boolean = false>
  extends FlowOptions<M, S>, ReplacedListenerOptions {
  /** Listeners with a higher priority run first. Ties run in order of subscription. Default 0. */
  priority?: number | undefined;
  /** Unsubscribes after this many calls. */
  times?: number | undefined;
  /**
   * Skips events for which this function returns false. It must be synchronous, and receives the
   * event's arguments even with `envelope`.
   */
  filter?: ((...args: EventArgs<M, S>) => boolean) | undefined;
  /** Gives the listener `{ name, payload, args }` in place of the arguments. */
  envelope?: Envelope | undefined;
  /**
   * Runs the listener after the emitting code has returned: in a microtask or, with `'task'`, in a
   * later turn of the event loop. Awaited emits still wait for the listener.
   */
  defer?: boolean | 'task' | undefined;
  /**
   * A consumer group: only one listener in the group receives each event. For a published event,
   * that means one listener across all instances.
   */
  group?: string | undefined;
  /** Inside a transaction, runs the listener only after the commit, even for `emitAsync`. */
  afterCommit?: boolean | undefined;
  /**
   * Sends this listener's failure to `onError`, even if the emit is awaited. The listener's result
   * is then `undefined`.
   */
  suppressErrors?: boolean | undefined;
}

export interface ListenerOptions<M, S, Envelope extends boolean = false> extends HandlerOptions<
  M,
  S,
  Envelope
> {
  /** Removes the listener when the signal aborts. */
  signal?: AbortSignal | undefined;
}

/** The listener type for the given values of the options `envelope` and `batch`. */
export type ListenerFor<M, S, Envelope, Batch = unknown> = [Batch] extends [object]
  ? (events: ItemOfBatch<M, S, Envelope>[]) => unknown
  : ListenerOfOne<M, S, Envelope>;

type ItemOfBatch<M, S, Envelope> = Envelope extends true ? EventEnvelope<M, S> : EventPayload<M, S>;

// The type of a listener without `batch`. If `envelope` is typed as `boolean`, the listener must
// accept both an envelope and plain arguments.
type ListenerOfOne<M, S, Envelope> = [Envelope] extends [false]
  ? EventListener<M, S>
  : [Envelope] extends [true]
    ? (event: EventEnvelope<M, S>) => ListenerReturn<M, S>
    : (
        first: EventEnvelope<M, S> | EventPayload<M, S>,
        ...rest: Partial<Rest<EventArgs<M, S>>>
      ) => ListenerReturn<M, S>;

// `ListenerFor`, plus a check of the parameters of the function that the caller passed.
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
