import type { EventArgs, EventEnvelope, EventPayload, Rest } from './event-map.js';
import type { ReplacedWaitOptions } from './replaced-options.js';
import type { Opaque, SelectorOption, VerifiedMatch } from './verdicts.js';

/** A deep partial of a payload. An array must still have the same length to match. */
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
 * The options that waits and streams share. `Failures` is the type of `rejectOn`, and `Match` is
 * the type inferred from the call's `match`.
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
  /**
   * Fails the wait or stream with the signal's reason on abort, or at once if the signal is already
   * aborted.
   */
  signal?: AbortSignal | undefined;
  /**
   * Accepts only events whose payload has these values. Matches are indexed, so many concurrent
   * waits stay cheap.
   */
  match?: (Opaque<PayloadMatch<Payload>> & VerifiedMatch<Match, Payload>) | undefined;
  /**
   * Accepts only events for which this function returns true. It may be asynchronous, or a type
   * guard that narrows the payload.
   */
  filter?:
    | ((payload: Payload, ...rest: Rest<Args>) => payload is Payload & Narrowed)
    | ((payload: Payload, ...rest: Rest<Args>) => boolean | PromiseLike<boolean>)
    | undefined;
  /**
   * Events that fail the wait or stream. The error is the event's payload if the payload is an
   * `Error`, and otherwise a `FailureEventError`.
   */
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
  /** Rejects with `WaitTimeoutError` after this many ms. `Infinity` disables the timeout. */
  timeout?: number | undefined;
  /**
   * Starts the work that causes the event, and is called once the wait is subscribed. If the
   * trigger fails, the wait fails too.
   */
  trigger?: (() => unknown) | undefined;
  /**
   * Whether an earlier event counts, if it was emitted during startup or is listed in `retain`.
   * Defaults to `true`, or to `false` if there is a `trigger`.
   */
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
  /**
   * What happens when the buffer is full. By default the iterator throws, after the buffered events
   * have been read.
   */
  overflow?: 'error' | 'drop-oldest' | 'drop-newest' | undefined;
}

/**
 * The options of `waitFor`, `waitForAny`, `waitForAll` and `waitForMany`. The type parameters after
 * `MultiArgs` are inferred.
 */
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

/** The options of `idle`. */
export interface IdleOptions {
  /**
   * Rejects after this many ms, with an error that names the listeners still running. By default
   * there is no timeout.
   */
  timeout?: number | undefined;
  /** Rejects with the signal's reason when the signal aborts. */
  signal?: AbortSignal | undefined;
}

/** The promise that the wait methods return. It can be cancelled. */
export interface WaitPromise<T> extends Promise<T> {
  /** Rejects the wait, by default with an `AbortError`, without an unhandled rejection. */
  cancel(reason?: unknown): void;
}

// The payload type after a type-guard `filter` has narrowed it. The `infer` stops the compiler from
// inferring `Narrowed` from the type of the variable that the caller assigns the result to.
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

// The value that a wait or a stream produces for each event: an envelope, the arguments or the
// payload.
export type Taken<M, S, Narrowed, Envelope, MultiArgs> =
  NoInfer<Envelope> extends true
    ? NarrowedEnvelope<EventEnvelope<M, S>, Narrowed>
    : NoInfer<MultiArgs> extends true
      ? EventArgs<M, S>
      : NarrowedPayload<EventPayload<M, S>, Narrowed>;
