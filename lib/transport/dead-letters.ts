import type { TransportEvent } from '../core/index.js';
import { describeValue, isError } from '../core/shared.js';

const MAX_ERROR_LENGTH = 2000;

/** How many dead letters `deadLetters()` lists if the query has no `limit`. */
export const DEFAULT_LIST_LIMIT = 100;

/** An event that could not be handled and was set aside. */
export interface DeadLetter {
  /** The dead letter's own id. Pass this id to the query options `ids` and `after`. */
  readonly id: string;
  /** The `id` in the event's envelope. */
  readonly eventId: string;
  /** The event's name, or `undefined` if the stored entry has no name. */
  readonly name: string | undefined;
  /** The event's arguments, or `undefined` if the stored entry is unreadable. */
  readonly args: unknown[] | undefined;
  readonly payload: unknown;
  /**
   * The group that failed, or `undefined` if the event could not be delivered to the listeners
   * outside groups.
   */
  readonly group: string | undefined;
  /** The name of the handler that failed last, or `undefined` if no handler failed. */
  readonly handler: string | undefined;
  readonly attempts: number;
  /** The name and message of the last error. */
  readonly error: string;
}

/** Which dead letters to list, redrive or discard. */
export interface DeadLetterQuery {
  /** The bus's name. Default: the name of the bus that uses the transport, or else `'default'`. */
  bus?: string | undefined;
  /** Selects only the dead letters of this group. */
  group?: string | undefined;
  /** Selects only the dead letters with these ids. */
  ids?: readonly string[] | undefined;
  /** Selects only the dead letters after this id, for paging. */
  after?: string | undefined;
  /** The maximum number of dead letters. Default 100 for `deadLetters`, and no limit otherwise. */
  limit?: number | undefined;
}

export interface DeadLetterReason {
  readonly error: unknown;
  readonly attempts: number;
  readonly handler?: string | undefined;
}

/** Returns the text that a dead letter keeps of the last error. */
export function errorTextOf(error: unknown): string {
  const text = isError(error)
    ? `${error.name}: ${error.message}`
    : `It threw ${describeValue(error)}`;
  return text.slice(0, MAX_ERROR_LENGTH);
}

/** Returns the arguments of a dead letter's event, or `undefined` if the event is unreadable. */
export function readableArgs(entry: {
  decode(attempt: number): TransportEvent;
}): unknown[] | undefined {
  try {
    return [...entry.decode(1).args];
  } catch {
    // Ignore the decoding error. An unreadable dead letter's `error` field already describes the
    // problem.
    return undefined;
  }
}
