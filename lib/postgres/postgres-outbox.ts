import { type Transport, TransportError } from '../core/index.js';
import { OpenSessions } from '../transport/open-sessions.js';
import { createOperations, type TransportOperations } from '../transport/operations.js';
import { Database } from './connection/database.js';
import { toTransportError } from './connection/failure.js';
import { type PostgresOutboxOptions, settingsOf } from './connection/options.js';
import { discard, list, redrive, retire, status } from './operations.js';
import { PostgresSession } from './session.js';
import { migrationSql } from './sql/migration.js';

/** The PostgreSQL transport. Its methods work without a running bus, so a script can call them. */
export interface PostgresOutboxTransport extends Transport, TransportOperations {
  /**
   * Returns the SQL that creates or upgrades the schema, for an app that sets `migrate: false`. It
   * is one statement, and running it again changes nothing.
   */
  migrationSql(): string;
}

/**
 * Creates a transport that stores events in PostgreSQL, where they can commit together with the
 * app's rows. Requires the package `pg`, and PostgreSQL 14 or later.
 *
 * @example
 * TypedEventsModule.forRoot({ transport: postgresOutbox({ connection: 'postgres://localhost/shop' }) });
 */
export function postgresOutbox(options: PostgresOutboxOptions): PostgresOutboxTransport {
  const settings = settingsOf(options);
  const sessions = new OpenSessions();

  async function withConnection<Result>(
    bus: string,
    method: string,
    action: (database: Database) => Promise<Result>,
  ): Promise<Result> {
    const database = new Database(settings, bus);
    try {
      return await action(database);
    } catch (error) {
      throw error instanceof TransportError
        ? error
        : toTransportError(`${method} failed on`, error);
    } finally {
      await database.close();
    }
  }

  return {
    open: (inbox) => sessions.add((onClose) => new PostgresSession(settings, inbox, onClose)),
    migrationSql: () => migrationSql(settings.schema),
    ...createOperations({
      idPattern: /^\d{1,18}$/,
      sessions,
      withConnection,
      list,
      redrive,
      discard,
      status,
      retire,
    }),
  };
}
