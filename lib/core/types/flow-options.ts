import type { DeclaresResult, EventArgs } from './event-map.js';
import type { InferOnly, UnlessGeneric } from './verdicts.js';

/**
 * Options that limit, merge and retry a listener's calls. They apply within one instance of the
 * app.
 */
export interface FlowOptions<M, S> {
  /**
   * The maximum number of concurrent calls, per `key` if `key` is set. Further calls queue in
   * order.
   */
  concurrency?: number | undefined;
  /**
   * Computes a key from the event. Each key gets its own queue, or debounce or batch window.
   * Without other options, `key` means one call at a time per key. With `group` and the PostgreSQL
   * transport, that order holds across all instances.
   */
  key?: ((...args: EventArgs<M, S>) => string | number) | undefined;
  /**
   * Calls the listener with the latest event once no event has arrived for `wait` ms, or at the
   * latest after `maxWait` ms (default: ten times `wait`). Awaited emits do not wait for the call.
   */
  debounce?: number | { wait: number; maxWait?: number | undefined } | undefined;
  /** Retries the listener after a failure. Only the last failure is reported. */
  retry?:
    | {
        /** Total attempts, including the first. With `Infinity`, shutdown makes one last attempt. */
        attempts: number;
        /**
         * The delay in ms before the second attempt, doubled after each further failure. Default
         * 1,000. Or a function that returns the delay, given the number and the error of the
         * attempt that just failed.
         */
        delay?: number | ((attempt: number, error: unknown) => number) | undefined;
        /** Returns whether to retry after this error. Must be synchronous. */
        when?: ((error: unknown) => boolean) | undefined;
      }
    | undefined;
  /**
   * The time limit of each attempt, in ms. After that time the attempt fails with
   * `HandlerTimeoutError`, and `envelope.signal` aborts.
   */
  timeout?: number | undefined;
  /**
   * The maximum number of queued events. A further event fails with `BufferOverflowError`. Default
   * 10,000. With `retry` alone, this option limits the calls that wait for another attempt, and has
   * no default.
   */
  maxQueued?: number | undefined;
}

/**
 * Separate from `FlowOptions` because `batch` changes the listener's type, and so must be inferred
 * from the call.
 */
interface BatchOption {
  /**
   * Calls the listener with an array of events, once `size` events have arrived or `wait` ms after
   * the first. While the listener is busy, the next batch keeps filling. Awaited emits wait for
   * room in a full backlog, but not for the call.
   */
  batch?: { size: number; wait: number } | undefined;
}

/** The compiler shows this where options cannot be used together. */
export interface OptionsConflict<Reason> {
  readonly conflict: Reason;
}

/** Adds the `batch` option, infers whether the call uses it, and rejects conflicting options. */
export type FlowChecks<M, S, Batch, Given> = BatchOption &
  InferOnly<Batch, { batch?: Batch }> &
  InferOnly<Given> &
  NoInfer<
    {
      sound: unknown;
      conflict: UnlessGeneric<M | S | Given, OptionsConflict<Conflict<M, S, Given>>>;
    }[unknown extends Given
      ? 'sound'
      : [Conflict<M, S, Given>] extends [never]
        ? 'sound'
        : 'conflict']
  >;

// These shapes match only required properties. An optional property may be absent, so its conflicts
// are checked at run time.
type Debounced = { debounce: number | object };
type Batched = { batch: object };

type Conflict<M, S, Given> = [Given] extends [Debounced & Batched]
  ? 'debounce and batch exclude each other'
  : [Given] extends [{ group: string } & (Debounced | Batched)]
    ? 'debounce and batch cannot hold across a group'
    : [Given] extends [Debounced | Batched]
      ? DeclaresResult<M, S> extends true
        ? 'this event declares a result, and no emit awaits debounce or batch'
        : never
      : never;
