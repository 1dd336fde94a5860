// The messages of the database function `exchange`.
import type { EventColumns } from '../format/stored-event.js';

export interface ExchangeRequest {
  readonly instance: string;
  /** How long a claim or a renewal holds a job, in ms. */
  readonly lease: number;
  /** Whether to renew this instance's leases, and to free the jobs whose lease has expired. */
  readonly checksLeases: boolean;
  /** After this many ms without a heartbeat, another instance's subscriptions count for nothing. */
  readonly instanceTimeout: number;
  readonly firstIsolatedAttempt: number;
  readonly groups: readonly GroupRequest[];
}

export interface GroupRequest {
  readonly groupId: number;
  /** The subscriptions of the group for which this instance has a handler. */
  readonly subscriptionIds: readonly number[];
  /** The most jobs to claim. */
  readonly room: number;
  /** The jobs that this instance is running. */
  readonly running: readonly number[];
  /** The jobs in `handled` and `failed`. */
  readonly finished: readonly number[];
  readonly handled: readonly number[];
  readonly failed: readonly FailedJob[];
  /**
   * Whether to read the outbox. False if the outbox is known to be empty, because even an empty scan
   * passes over the index entries of the rows that were deleted since the last vacuum.
   */
  readonly readsOutbox: boolean;
  /** Whether the group's events need keys, which only this process can compute. */
  readonly hasKey: boolean;
  /** The events of the previous reply's `needsKeys`, by `seq`, with their keys. */
  readonly keyedEvents: KeyedEvents | undefined;
  /** The `scanFrom` of the previous reply, or `undefined` to scan all jobs. */
  readonly scanFrom: string | undefined;
}

/** A job to retry after `delay` ms or, if it has an `error`, to make a dead letter. */
export interface FailedJob {
  readonly id: number;
  readonly attempts: number;
  readonly handler: string | undefined;
  readonly delay?: number;
  readonly error?: string;
}

export type KeyedEvents = Record<
  number,
  { readonly ids: readonly number[]; readonly key: string | undefined }
>;

export type ExchangeReply = readonly GroupReply[];

export interface GroupReply {
  readonly groupId: number;
  readonly jobs: readonly ClaimedJob[];
  /** The next events of the outbox, which become jobs once this instance has sent their keys. */
  readonly needsKeys: readonly OutboxEvent[] | null;
  /**
   * No job for this instance has an earlier `run_at`. Starting the next scan here skips the index
   * entries of deleted jobs, which pile up until the next vacuum.
   */
  readonly scanFrom: string;
  /** The time in ms until there is more to claim, or `null` if nothing is waiting. */
  readonly nextDueIn: number | null;
}

export interface OutboxEvent extends EventColumns {
  readonly seq: number;
  readonly subscriptionIds: readonly number[];
}

export interface ClaimedJob extends EventColumns {
  readonly id: number;
  readonly subscriptionIds: readonly number[];
  readonly attempt: number;
  /** The handler that failed at the last attempt. */
  readonly handler: string | null;
  /** Whether the job is a possible poison message, which must run in isolation. */
  readonly isSuspect: boolean;
}
