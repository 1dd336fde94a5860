// Runs a statement in a transaction of the app, whichever library has opened it. This file holds
// every assumption about those libraries. They are recognised by shape, so none is imported.
import { isObject } from '../../core/shared.js';
import { isPool } from '../connection/options.js';

/**
 * Runs a statement in the transaction, and resolves with the rows. Rejects with an error whose
 * message does not contain the parameter.
 *
 * @param sql May have `$1` as its one placeholder, and contains no other `$` and no `?`.
 */
export type RunStatement = (
  sql: string,
  parameters: string[],
) => Promise<Record<string, unknown>[]>;

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- an object of another library
type Handle = any;

interface Library {
  recognises(handle: Handle): boolean;
  run(handle: Handle, sql: string, parameters: string[]): Promise<unknown>;
}

function hasMethods(handle: Handle, ...names: string[]): boolean {
  return names.every((name) => typeof handle[name] === 'function');
}

const PG_CLIENT: Library = {
  recognises: (handle) => hasMethods(handle, 'query', 'escapeLiteral') && !isPool(handle),
  run: (client, sql, parameters) => client.query(sql, parameters),
};

const TYPEORM: Library = {
  // A manager has a query runner. Outside a transaction, both would commit the event at once.
  recognises: (handle) =>
    hasMethods(handle, 'query') && (handle.queryRunner ?? handle).isTransactionActive === true,
  // TypeORM's error has the parameters as a property, but not in its message.
  run: (runnerOrManager, sql, parameters) => runnerOrManager.query(sql, parameters),
};

const PRISMA: Library = {
  // The client has `$connect`, and the object for an interactive transaction does not.
  recognises: (handle) => hasMethods(handle, '$queryRawUnsafe') && !hasMethods(handle, '$connect'),
  async run(transaction, sql, parameters) {
    try {
      return await transaction.$queryRawUnsafe(sql, ...parameters);
    } catch (error) {
      // Prisma's error has a code of its own, and keeps the server's message and SQLSTATE inside.
      const { originalCode, originalMessage } =
        (error as Handle).meta?.driverAdapterError?.cause ?? {};
      if (originalCode === undefined) throw error;
      throw Object.assign(new Error(originalMessage), { code: originalCode, severity: 'ERROR' });
    }
  },
};

const KYSELY: Library = {
  recognises: (handle) => hasMethods(handle, 'executeQuery') && handle.isTransaction === true,
  run: (transaction, sql, parameters) =>
    transaction.executeQuery({
      sql,
      parameters,
      query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
      queryId: { queryId: 'nestjs-typed-events' },
    }),
};

const DRIZZLE: Library = {
  recognises: (handle) =>
    hasMethods(handle, 'rollback', 'execute') &&
    isObject(handle.session) &&
    hasMethods(handle.session, 'prepareQuery'),
  async run(transaction, sql, params) {
    try {
      return await transaction.session
        .prepareQuery({ sql, params }, undefined, undefined, false)
        .execute();
    } catch (error) {
      // Drizzle wraps the driver's error in an error whose message quotes the parameters.
      throw (error as Error).cause ?? error;
    }
  },
};

const KNEX: Library = {
  recognises: (handle) => hasMethods(handle, 'raw') && handle.isTransaction === true,
  async run(transaction, sql, parameters) {
    try {
      return await transaction.raw(sql.replace('$1', '?'), parameters);
    } catch (error) {
      // Knex puts the statement with its parameters, and then " - ", in front of the message.
      const { message } = error as Error;
      throw Object.assign(error as Error, { message: message.split(' - ').at(-1) });
    }
  },
};

const LIBRARIES = [PG_CLIENT, PRISMA, KYSELY, KNEX, DRIZZLE, TYPEORM];

/** Returns `undefined` if `handle` is not a transaction of a known library. */
export function statementRunnerOf(handle: Handle): RunStatement | undefined {
  // A Knex transaction is a function.
  if (!isObject(handle) && typeof handle !== 'function') return undefined;
  // MikroORM's entity manager holds a transaction of Knex or Kysely.
  if (hasMethods(handle, 'getTransactionContext'))
    return statementRunnerOf(handle.getTransactionContext());
  const library = LIBRARIES.find(({ recognises }) => recognises(handle));
  return (
    library &&
    (async (sql, parameters) => {
      const result: Handle = await library.run(handle, sql, parameters);
      return Array.isArray(result) ? result : result.rows;
    })
  );
}
