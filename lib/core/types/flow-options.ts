import type { DeclaresResult, EventArgs } from './event-map.js';
import type { InferOnly, UnlessGeneric } from './verdicts.js';

/** The options that limit, merge and repeat a listener's calls, within one instance. */
export interface FlowOptions<M, S> {
  /** How many calls run at once, for each `key` if there is one. The rest wait in order. */
  concurrency?: number | undefined;
  /** Gives each key a queue or window of its own. Alone, it means one call at a time for each key. */
  key?: ((...args: EventArgs<M, S>) => string | number) | undefined;
  /**
   * Calls with the last event once none has come for `wait` ms, and after `maxWait` (by default ten
   * times that) at the latest. Awaited emits do not wait for it.
   */
  debounce?: number | { wait: number; maxWait?: number | undefined } | undefined;
  /** Tries again after a failure. Only the last failure is reported. */
  retry?:
    | {
        /** Total attempts, including the first. With `Infinity`, shutdown makes one last attempt. */
        attempts: number;
        /**
         * The ms before the second attempt, which double after each failure. Default 1,000. A function
         * returns the ms itself, given the number of the attempt that has just failed, and its error.
         */
        delay?: number | ((attempt: number, error: unknown) => number) | undefined;
        /** Whether an error is worth another attempt. Synchronous. */
        when?: ((error: unknown) => boolean) | undefined;
      }
    | undefined;
  /** The ms after which an attempt fails with `HandlerTimeoutError`, and `envelope.signal` aborts. */
  timeout?: number | undefined;
  /**
   * How many events may wait. One more fails with `BufferOverflowError`. Default 10,000. With `retry`
   * alone, it bounds the calls that wait for another attempt, and has no default.
   */
  maxQueued?: number | undefined;
}

/** Apart from the others, since it changes the listener's type and so must stand in the call. */
interface BatchOption {
  /**
   * Calls with an array, at `size` events or `wait` ms after the first. While the listener is busy, the
   * next batch keeps filling. Awaited emits wait for room in a full backlog, but not for the call.
   */
  batch?: { size: number; wait: number } | undefined;
}

/** The compiler shows this where options cannot be used together. */
export interface OptionsConflict<Reason> {
  readonly conflict: Reason;
}

/** Adds `batch`, infers whether the call has it, and refuses the combinations that cannot work. */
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

// Options that are only optional in the given type may be absent, so those are left to run time.
type Debounced = { debounce: number | object };
type Batched = { batch: object };

type Conflict<M, S, Given> = [Given] extends [Debounced & Batched]
  ? 'debounce and batch exclude each other'
  : [Given] extends [{ group: string } & (Debounced | Batched | { key: object })]
    ? 'key, debounce and batch cannot hold across a group'
    : [Given] extends [Debounced | Batched]
      ? DeclaresResult<M, S> extends true
        ? 'this event declares a result, and no emit awaits debounce or batch'
        : never
      : never;
