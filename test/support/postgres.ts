import { afterAll, afterEach, beforeAll, beforeEach, describe, jest } from '@jest/globals';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import pg from 'pg';
import { useBuses } from './buses.js';
import { hasPostgres, startPostgres } from './postgres-server.js';
import { poll, WAIT_TIMEOUT } from './waiting.js';

/** Skips a suite if PostgreSQL is missing. `require-servers.js` then prints why, or fails CI. */
export const describeWithPostgres = hasPostgres ? describe : describe.skip;

/**
 * Starts a PostgreSQL server for a suite, and creates a database for each test. Returns a pool for
 * inspecting that database, factories for buses, and waits.
 */
export function usePostgres(settings = {}) {
  let databases = 0;
  const createTransport = (options) => postgresOutbox({ connection: postgres.url, ...options });
  const postgres = {
    server: undefined as Awaited<ReturnType<typeof startPostgres>>,
    url: '',
    pool: undefined as pg.Pool,
    /** A transport without a bus, as a script has. */
    transport: (options = {}) => createTransport(options),
    ...useBuses(createTransport),

    query: async (sql, values?) => (await postgres.pool.query(sql, values)).rows,

    /** The number of rows in one of the transport's tables. `table` may have a WHERE clause. */
    count: async (table) =>
      (await postgres.query(`select count(*)::int from events.${table}`))[0].count,

    /** Creates an empty database, and returns its URL. */
    async createDatabase(template = 'template1') {
      const name = `test_${++databases}`;
      const admin = new pg.Client(postgres.server.url);
      await admin.connect();
      await admin.query(`create database ${name} template ${template}`);
      await admin.end();
      return postgres.server.url.replace(/postgres$/, name);
    },

    /** Runs `work` between BEGIN and COMMIT, and rolls back if `work` fails. */
    async transaction(work: (client: pg.PoolClient) => unknown) {
      const client = await postgres.pool.connect();
      try {
        await client.query('begin');
        await work(client);
        await client.query('commit');
      } catch (error) {
        await client.query('rollback');
        throw error;
      } finally {
        client.release();
      }
    },

    /** Kills every connection that a transport has opened. */
    cut: () =>
      postgres.query(`select pg_terminate_backend(pid) from pg_stat_activity
        where application_name = 'nestjs-typed-events'`),

    /** Polls `condition` until the answer is truthy. A query, not a timer, separates the calls. */
    until: (condition, timeout = WAIT_TIMEOUT) =>
      poll(condition, () => postgres.query('select pg_sleep(0.002)'), timeout),

    /** Resolves when every group has handled everything. */
    drained: (timeout = WAIT_TIMEOUT) =>
      postgres.until(async () => {
        const rows = await postgres.query(
          '(select 1 from events.outbox limit 1) union all (select 1 from events.jobs limit 1)',
        );
        return rows.length === 0;
      }, timeout),
  };

  beforeAll(async () => {
    postgres.server = await startPostgres(settings);
  });

  beforeEach(async () => {
    postgres.url = await postgres.createDatabase();
    postgres.pool = new pg.Pool({ connectionString: postgres.url }).on('error', () => {});
  });

  afterEach(async () => {
    await postgres.closeBuses();
    jest.restoreAllMocks();
    await postgres.pool.end();
  });

  afterAll(() => postgres.server.stop('SIGQUIT'));

  return postgres;
}
