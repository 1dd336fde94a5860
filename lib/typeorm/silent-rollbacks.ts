import { isObject } from '../core/shared.js';

/** What TypeORM tells a subscriber after each statement. */
export interface FinishedQuery {
  readonly query: string;
  readonly rawResults?: unknown;
  readonly error?: unknown;
}

/**
 * The error numbers that mean the server rolled back the whole transaction: 1213 is a MySQL
 * deadlock, and 1020 is a MariaDB write conflict under snapshot isolation.
 */
const MYSQL_ROLLBACK_ERRORS = [1213, 1020];

/** Whether the server has rolled back the whole transaction, although COMMIT will not fail. */
export function isSilentRollback({ query, rawResults, error }: FinishedQuery): boolean {
  // After a failed statement, PostgreSQL answers COMMIT with the tag ROLLBACK, and no error.
  if (query === 'COMMIT' && isObject(rawResults)) return rawResults.command === 'ROLLBACK';
  return (
    isObject(error) && 'sqlState' in error && MYSQL_ROLLBACK_ERRORS.includes(Number(error.errno))
  );
}

/**
 * Whether a MySQL statement changed any rows. After the server has rolled back a transaction, such
 * a statement is auto-committed although TypeORM still assumes an open transaction.
 */
export function hasChangedRows({ rawResults }: FinishedQuery): boolean {
  return isObject(rawResults) && Number(rawResults.affectedRows) > 0;
}

export const WROTE_AFTER_ROLLBACK =
  'This event was dropped, although its rows may exist. The database rolled back the whole transaction, ' +
  'as MySQL does at a deadlock, but the code caught the error and went on writing. Those later ' +
  'statements committed one by one. Rethrow that error, and retry the whole transaction.';
