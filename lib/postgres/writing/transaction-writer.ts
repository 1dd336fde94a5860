import { BufferOverflowError, InvalidArgumentError } from '../../core/index.js';
import type { DatabaseTransaction, OutgoingEvent } from '../../core/internal.js';
import { quote } from '../../core/shared.js';
import { toTransportError } from '../connection/failure.js';
import type { SessionContext } from '../connection/session-context.js';
import type { NewWork } from '../format/notification.js';
import { encode } from '../format/stored-event.js';
import { findSchemaSql } from '../sql/migration.js';
import type { Notifier } from './notifier.js';
import { type PublishReply, publishRequest, type WriterSession } from './publish-request.js';
import { type RunStatement, statementRunnerOf } from './transaction-handles.js';

/** A transaction's events travel in one `jsonb` parameter, which holds less than 256 MiB. */
const MAX_TRANSACTION_BYTES = 128 * 1024 * 1024;

const NOT_COMMITTED = 'The transaction is not committed.';
const SAME_DATABASE = 'The transaction must be open, and on the database of postgresOutbox().';

/** Writes events through the app's own transactions, so that they commit with the app's rows. */
export class TransactionWriter {
  /** For each ORM's data source, whether its database has the transport's schema. */
  private readonly hasSchemaBySource = new WeakMap<object, boolean>();

  constructor(
    private readonly context: SessionContext & WriterSession,
    private readonly notifier: Notifier,
  ) {}

  /** Implements `Outbox.publishThrough`. */
  async publishThrough(handle: unknown, event: OutgoingEvent): Promise<void> {
    const refusal = `Cannot publish ${quote(event.name)}:`;
    const run = statementRunnerOf(handle);
    if (run === undefined) {
      throw new InvalidArgumentError(
        `${refusal} its "transaction" is not an open transaction of a known library. ` +
          'Pass a pg client, a TypeORM manager or query runner, or the object that a ' +
          'transaction of Prisma, Kysely, Drizzle, Knex or MikroORM gives its callback.',
      );
    }
    const written = await this.write(run, [event], { isWatched: true, advice: SAME_DATABASE });
    if (written === undefined) {
      throw new InvalidArgumentError(
        `${refusal} its "transaction" is on another database. ${SAME_DATABASE}`,
      );
    }
    this.notifier.announceWhenEnded(written.transactionId, written.work);
  }

  /** Implements `Outbox.writeBeforeCommit`. */
  async writeBeforeCommit(
    { handle, source }: DatabaseTransaction,
    events: readonly OutgoingEvent[],
  ): Promise<(() => void) | undefined> {
    const run = statementRunnerOf(handle);
    if (run === undefined) return undefined;
    // Wait for the migration, or a missing schema would look like a different database.
    if (!this.context.isOpen) await this.context.ready();
    if (!this.hasSchemaBySource.has(source))
      this.hasSchemaBySource.set(source, await this.hasSchema(run));
    if (!this.hasSchemaBySource.get(source)) return undefined;
    const written = await this.write(run, events, { isWatched: false, advice: NOT_COMMITTED });
    return written && (() => this.notifier.announce(written.work));
  }

  private async hasSchema(run: RunStatement): Promise<boolean> {
    try {
      return (await run(findSchemaSql(this.context.settings.schema), [])).length > 0;
    } catch (error) {
      // In PostgreSQL, every statement fails after a failed statement. So if the transaction still
      // works, the database is of another kind, such as MySQL.
      await run('select 1', []).catch(() => {
        throw toTransportError('Cannot write events to', error, NOT_COMMITTED);
      });
      return false;
    }
  }

  /** Resolves with `undefined`, having written nothing, if the transaction is on another database. */
  private async write(
    run: RunStatement,
    events: readonly OutgoingEvent[],
    { isWatched, advice }: { isWatched: boolean; advice: string },
  ): Promise<{ work: NewWork; transactionId: string } | undefined> {
    const { context } = this;
    const { database, settings } = context;
    const encoded = events.map((event) => encode(event, settings.maxEventSize));
    const bytes = encoded.reduce((sum, { size }) => sum + size, 0);
    if (bytes > MAX_TRANSACTION_BYTES) {
      throw new BufferOverflowError(
        `The transaction publishes ${bytes} bytes of events, and may publish ${MAX_TRANSACTION_BYTES}. ` +
          'Split the work into several transactions, or publish references to the data.',
      );
    }
    while (context.writableDatabase === undefined) await context.ready();
    const request = { ...publishRequest(context.writableDatabase, encoded), isWatched };
    const sql = `select ${database.schema}.publish($1::text::jsonb)::text as reply`;
    const [row] = await run(sql, [database.encodeRequest(request)]).catch((error: unknown) => {
      throw toTransportError(`Cannot publish ${quote(events[0]!.name)} to`, error, advice);
    });
    const reply = JSON.parse(row!.reply as string) as PublishReply;
    if (reply === null) return undefined;
    const work = { groupIds: reply.groupIds, hasDelayed: request.hasDelayed };
    return { work, transactionId: reply.transactionId };
  }
}
