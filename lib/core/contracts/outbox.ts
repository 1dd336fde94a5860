import type { TransportConnection, TransportEvent } from './transport.js';

/**
 * The property key under which a transport's connection offers its `Outbox`. The ESM and CommonJS
 * builds share it.
 */
export const OUTBOX: unique symbol = Symbol.for('nestjs-typed-events.outbox');

/** A validated event on its way to a transport. */
export interface OutgoingEvent extends Partial<Pick<TransportEvent, 'id' | 'headers'>> {
  readonly name: string;
  readonly args: readonly unknown[];
  /** The time in ms until the event is due, or 0. */
  readonly delay: number;
}

/** A database transaction that an ORM adapter follows. */
export interface DatabaseTransaction {
  /** The ORM's object through which statements run in this transaction. */
  readonly handle: unknown;
  /** The same object for all transactions on one database, such as TypeORM's `DataSource`. */
  readonly source: object;
}

/**
 * The extra abilities of a transport that stores events in the app's database (a transactional
 * outbox). Such a transport also supports `delay`, and keeps the order of a `key` within a group.
 */
export interface Outbox {
  /** Stores an event in a transaction of the transport's own. */
  publish(event: OutgoingEvent): Promise<void>;
  /** Writes an event through the `transaction` option of `publishWith`. */
  publishThrough(handle: unknown, event: OutgoingEvent): Promise<void>;
  /**
   * Writes the events of a transaction that is about to commit. Resolves with a function that must
   * be called after the commit, to wake the consumers. Resolves with `undefined`, having written
   * nothing, if the transaction is not on the transport's database.
   */
  writeBeforeCommit(
    transaction: DatabaseTransaction,
    events: readonly OutgoingEvent[],
  ): Promise<(() => void) | undefined>;
}

export function outboxOf(connection: TransportConnection | undefined): Outbox | undefined {
  return (connection as { [OUTBOX]?: Outbox } | undefined)?.[OUTBOX];
}
