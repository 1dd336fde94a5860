import { TransportError } from '../../core/index.js';
import { quote } from '../../core/shared.js';
import { findSchemaSql, FORMAT_VERSION, migrationSql } from '../sql/migration.js';
import type { Database } from './database.js';
import { isConnectionFailure, toTransportError } from './failure.js';

const RUN_THE_SQL =
  'Run the SQL that transport.migrationSql() returns, as a role that may create tables.';

/**
 * Returns a string that identifies the database and schema, or `undefined` if the schema has not
 * been created. Throws if this release cannot read the schema's format.
 */
export async function identifySchema(database: Database): Promise<string | undefined> {
  const { schema } = database.settings;
  if ((await database.query(findSchemaSql(schema))).length === 0) return undefined;
  const [row] = await database.query(
    `select version::text, current_database() || '/' || installation as identity
     from ${database.schema}.typed_events_format`,
  );
  if (Number(row?.version) === FORMAT_VERSION) return row!.identity as string;
  throw new TransportError(
    `The schema ${quote(schema)} has format version ${Number(row?.version)}, and this release ` +
      `reads version ${FORMAT_VERSION}. Upgrade nestjs-typed-events.`,
  );
}

/** Like `identifySchema`, but creates a missing schema if the option `migrate` allows it. */
export async function prepareSchema(database: Database): Promise<string> {
  const { schema, migrate } = database.settings;
  const identity = await identifySchema(database);
  if (identity !== undefined) return identity;
  if (!migrate) {
    throw new TransportError(
      `The schema ${quote(schema)} has no event tables, and "migrate" is false. ${RUN_THE_SQL}`,
    );
  }
  try {
    // At a stricter isolation level, a replica would not see the tables that another replica created
    // while it waited for its turn.
    await database.query(`set transaction isolation level read committed; ${migrationSql(schema)}`);
  } catch (error) {
    const advice = `${RUN_THE_SQL} If a table's name is taken, choose another "schema".`;
    const action = `Cannot create the schema ${quote(schema)} in`;
    throw toTransportError(action, error, isConnectionFailure(error) ? '' : advice);
  }
  return (await identifySchema(database))!;
}
