import type { EncodedEvent } from '../format/stored-event.js';

/** The argument of the database function `publish`. */
export interface PublishRequest {
  /** The identity of the transport's database, as `prepareSchema` returns it. */
  readonly database: string;
  readonly events: readonly EncodedEvent[];
  readonly hasDelayed: boolean;
  /** Whether the `Notifier` will watch for the end of the transaction. */
  readonly isWatched?: boolean;
}

/** The result of the database function `publish`. `null` means that the database is another. */
export type PublishReply = { readonly groupIds: number[]; readonly transactionId: string } | null;

export function publishRequest(database: string, events: readonly EncodedEvent[]): PublishRequest {
  return { database, events, hasDelayed: events.some(({ delay }) => delay > 0) };
}

/** The state of the session, as the writers need it. */
export interface WriterSession {
  /**
   * The identity of the transport's database if events may be written now. `undefined` until the
   * schema is ready, and while a group that has just joined is not yet subscribed.
   */
  readonly writableDatabase: string | undefined;
  /** Resolves when the schema is ready and the groups are subscribed, or rejects in bounded time. */
  ready(): Promise<void>;
}
