import { createFunctionSql } from './define-function.js';
import { GROUP_FUNCTIONS } from './groups.js';
import { INSTANCE_FUNCTIONS } from './instances.js';
import { OPERATOR_FUNCTIONS } from './operations.js';
import { PUBLISHING_FUNCTIONS } from './publishing.js';
import { quoteIdentifier, quoteLiteral } from './quoting.js';
import { SUBSCRIPTION_FUNCTIONS } from './subscriptions.js';
import { createTablesSql } from './tables.js';

/**
 * The version of the stored format, which covers the functions as well as the tables. Once a version
 * is released, a change to either needs a new version and a step in `migrationSql`.
 */
export const FORMAT_VERSION = 1;

const FUNCTIONS = [
  ...PUBLISHING_FUNCTIONS,
  ...INSTANCE_FUNCTIONS,
  ...SUBSCRIPTION_FUNCTIONS,
  ...GROUP_FUNCTIONS,
  ...OPERATOR_FUNCTIONS,
];

/**
 * Returns a query with one row if the schema has been migrated, and none otherwise. The query does
 * not fail on any PostgreSQL database, so it cannot abort the app's transaction.
 */
export function findSchemaSql(schemaName: string): string {
  return (
    'select 1 as found from pg_catalog.pg_tables ' +
    `where schemaname = ${quoteLiteral(schemaName)} and tablename = 'typed_events_format'`
  );
}

/** Returns one statement that brings a schema to `FORMAT_VERSION`. It is safe to run it again. */
export function migrationSql(schemaName: string): string {
  const schema = quoteIdentifier(schemaName);
  const literal = quoteLiteral(schemaName);
  return `do $migration$ begin
-- Replicas that start together take turns here.
perform pg_advisory_xact_lock(hashtext('nestjs-typed-events'), hashtext(${literal}));
if exists (${findSchemaSql(schemaName)}) then return; end if;

-- CREATE SCHEMA IF NOT EXISTS would need the right to create schemas even if the schema exists.
if not exists (select from pg_catalog.pg_namespace where nspname = ${literal}) then
  create schema ${schema};
end if;
${createTablesSql(schema)}
${FUNCTIONS.map((definition) => createFunctionSql(schema, definition)).join('\n')}
end $migration$;
`;
}
