import type { EventArgs, EventEnvelope, EventPayload, Rest } from './event-map.js';
import type { ReplacedWaitOptions } from './replaced-options.js';
import type { Opaque, SelectorOption, VerifiedMatch } from './verdicts.js';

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

/**
 * The options that waits and streams share. `Failures` is what `rejectOn` may hold, and `Match` the
 * call's own `match`.
 */
interface WatchOptions<
  Payload,
  Args,
  Failures,
  Narrowed,
  Envelope,
  MultiArgs,
  Match,
> extends ReplacedWaitOptions {
  /** Fails it with the signal's reason, at once if that is already aborted. */
  signal?: AbortSignal | undefined;
  /** Takes only events whose payload has these values. Indexed, so many such waits stay cheap. */
  match?: (Opaque<PayloadMatch<Payload>> & VerifiedMatch<Match, Payload>) | undefined;
  /** Takes only events whose arguments pass. May be asynchronous, and may narrow the payload. */
  filter?:
    | ((payload: Payload, ...rest: Rest<Args>) => payload is Payload & Narrowed)
    | ((payload: Payload, ...rest: Rest<Args>) => boolean | PromiseLike<boolean>)
    | undefined;
  /** Events that fail it: with their payload if that is an `Error`, else a `FailureEventError`. */
  rejectOn?: Failures | undefined;
  /** Gives `{ name, payload, args }` in place of the payload. */
  envelope?: Envelope | undefined;
  /** Gives all the arguments instead of the payload. */
  multiArgs?: MultiArgs | undefined;
}

export interface BaseWaitOptions<
  Payload,
  Args,
  Failures,
  Narrowed,
  Envelope,
  MultiArgs,
  Match = unknown,
> extends WatchOptions<Payload, Args, Failures, Narrowed, Envelope, MultiArgs, Match> {
  /** Rejects with `WaitTimeoutError` after this many ms. `Infinity` is none. */
  timeout?: number | undefined;
  /** Starts the work that leads to the event, once the wait is in place. If it fails, so does the wait. */
  trigger?: (() => unknown) | undefined;
  /** Whether an event from startup or in `retain` counts if it came earlier. Yes, unless there is a `trigger`. */
  past?: boolean | undefined;
}

export interface BaseObserveOptions<
  Payload,
  Args,
  Failures,
  Narrowed,
  Envelope,
  MultiArgs,
  Match = unknown,
  Ends = Failures,
> extends WatchOptions<Payload, Args, Failures, Narrowed, Envelope, MultiArgs, Match> {
  /** Events that end the stream. */
  endOn?: Ends | undefined;
  /** Ends the stream after this many events. */
  limit?: number | undefined;
}

export interface BaseIterateOptions<
  Payload,
  Args,
  Failures,
  Narrowed,
  Envelope,
  MultiArgs,
  Match = unknown,
  Ends = Failures,
> extends BaseObserveOptions<Payload, Args, Failures, Narrowed, Envelope, MultiArgs, Match, Ends> {
  /** How many events may wait to be read. Default 10,000. */
  bufferSize?: number | undefined;
  /** What a full buffer does. By default it throws, after the buffered events have been read. */
  overflow?: 'error' | 'drop-oldest' | 'drop-newest' | undefined;
}

/** The options of the four waits. The parameters after `MultiArgs` are inferred. */
export type WaitOptions<
  M,
  S,
  Narrowed extends Opaque<EventPayload<M, S>> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
  Match = unknown,
  Failures = unknown,
> = BaseWaitOptions<
  EventPayload<M, S>,
  EventArgs<M, S>,
  SelectorOption<M, Failures>,
  Narrowed,
  Envelope,
  MultiArgs,
  Match
>;

/** The options of `observe`. The parameters after `MultiArgs` are inferred. */
export type ObserveOptions<
  M,
  S,
  Narrowed extends Opaque<EventPayload<M, S>> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
  Match = unknown,
  Failures = unknown,
  Ends = unknown,
> = BaseObserveOptions<
  EventPayload<M, S>,
  EventArgs<M, S>,
  SelectorOption<M, Failures>,
  Narrowed,
  Envelope,
  MultiArgs,
  Match,
  SelectorOption<M, Ends>
>;

/** The options of `iterate`. The parameters after `MultiArgs` are inferred. */
export type IterateOptions<
  M,
  S,
  Narrowed extends Opaque<EventPayload<M, S>> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
  Match = unknown,
  Failures = unknown,
  Ends = unknown,
> = BaseIterateOptions<
  EventPayload<M, S>,
  EventArgs<M, S>,
  SelectorOption<M, Failures>,
  Narrowed,
  Envelope,
  MultiArgs,
  Match,
  SelectorOption<M, Ends>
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
