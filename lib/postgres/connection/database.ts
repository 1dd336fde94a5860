import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { noop } from '../../core/shared.js';
import { ResponseTimer } from '../../transport/response-timer.js';
import { toStoredText } from '../format/stored-text.js';
import { quoteIdentifier } from '../sql/quoting.js';
import { isConnectionFailure } from './failure.js';
import { isPool, type Settings } from './options.js';

/** The size of the transport's own pool. Each background loop runs one statement at a time. */
const POOL_SIZE = 4;

/** The pause between two attempts to connect, in ms. */
const RECONNECT_DELAY = 100;

/**
 * A pool emits "error" when an idle connection is killed, which without a listener would end the
 * process. The pool has already discarded that connection.
 */
const ignoreIdleError = noop;

/** Runs the statements of one bus on a pool, each within the option `timeout`. */
export class Database {
  private readonly appPool: pg.Pool | undefined;
  private ownPool: pg.Pool | undefined;
  /** The schema's name as an SQL identifier. */
  readonly schema: string;
  private readonly storedBus: string;

  constructor(
    readonly settings: Settings,
    readonly bus: string,
  ) {
    this.schema = quoteIdentifier(settings.schema);
    this.storedBus = toStoredText(bus);
    this.appPool = isPool(settings.connection)
      ? settings.connection.on('error', ignoreIdleError)
      : undefined;
  }

  /**
   * The app's pool, or else a pool of the transport's own. An app may end its pool in a shutdown
   * hook, before the bus closes. The last statements then use an own pool with the same options.
   */
  private get pool(): pg.Pool {
    if (this.appPool !== undefined && !this.appPool.ending) return this.appPool;
    this.ownPool ??= new pg.Pool({
      max: POOL_SIZE,
      keepAlive: true,
      application_name: 'nestjs-typed-events',
      ...poolOptionsOf(this.settings.connection),
      connectionTimeoutMillis: this.settings.timeout,
      allowExitOnIdle: true,
    }).on('error', ignoreIdleError);
    return this.ownPool;
  }

  /** Returns an unconnected client with the pool's options, which takes no place in the pool. */
  createClient(): pg.Client {
    return new pg.Client(this.pool.options);
  }

  /** Returns the argument for one of the schema's functions, with the name of the bus added. */
  encodeRequest(request: object): string {
    return JSON.stringify({ ...request, bus: this.storedBus });
  }

  /** Calls one of the schema's functions in a transaction of its own. */
  async call<Reply>(name: string, request: object, client?: pg.PoolClient): Promise<Reply> {
    const sql = `call ${this.schema}.run($1, $2, null)`;
    const [row] = await this.query(sql, [name, this.encodeRequest(request)], client);
    return JSON.parse(row!.reply as string) as Reply;
  }

  /** @param reserved A client from `connectWithRetry`, which this method releases. */
  async query(
    sql: string,
    values?: unknown[],
    reserved?: pg.PoolClient,
  ): Promise<Record<string, unknown>[]> {
    const client = reserved ?? (await this.connect());
    let isBroken = true;
    try {
      const { rows } = await this.withTimeout(client.query(sql, values), 'no answer');
      isBroken = false;
      return rows;
    } finally {
      // Discard the connection after any failure. The statement may still be running, or the server
      // may have become a read-only replica.
      if (!isBroken) client.off('error', noop);
      client.release(isBroken);
    }
  }

  /** Keeps trying to get a connection, until `timeout` ms after the time `since`. */
  async connectWithRetry(since = performance.now()): Promise<pg.PoolClient> {
    const deadline = since + this.settings.timeout;
    for (;;) {
      try {
        return await this.connect();
      } catch (error) {
        const isWorthRetrying = isConnectionFailure(error) && !this.pool.ending;
        if (!isWorthRetrying || performance.now() > deadline) throw error;
        await sleep(RECONNECT_DELAY);
      }
    }
  }

  /** Rejects if `work` takes longer than `timeout` ms. `problem` starts the error's message. */
  withTimeout<Result>(work: Promise<Result>, problem: string): Promise<Result> {
    const { timeout } = this.settings;
    return new Promise((resolve, reject) => {
      const timer = new ResponseTimer(timeout, () =>
        reject(new Error(`${problem} within ${timeout} ms`)),
      );
      void work.then(resolve, reject).then(() => timer.stop());
    });
  }

  async close(): Promise<void> {
    this.appPool?.off('error', ignoreIdleError);
    if (this.ownPool) await this.withTimeout(this.ownPool.end(), 'not closed').catch(noop);
  }

  private async connect(): Promise<pg.PoolClient> {
    const { pool } = this;
    const { max } = pool.options;
    const isAppPoolFull = pool === this.appPool && pool.totalCount >= max;
    const problem = isAppPoolFull
      ? `your Pool (max: ${max}) had no free connection`
      : 'no connection';
    // A client that is killed while checked out emits "error", which would end the process. Its
    // query rejects with the same error. The callback form leaves no gap without a listener.
    let isAbandoned = false;
    const connected = new Promise<pg.PoolClient>((resolve, reject) =>
      pool.connect((error, client) => {
        if (client === undefined) reject(error);
        else if (isAbandoned) client.release();
        else resolve(client.on('error', noop));
      }),
    );
    try {
      return await this.withTimeout(connected, problem);
    } finally {
      isAbandoned = true;
    }
  }
}

function poolOptionsOf(connection: Settings['connection']): pg.PoolConfig {
  if (typeof connection === 'string') return { connectionString: connection };
  // A pool hides its password from enumeration.
  return isPool(connection)
    ? { ...connection.options, password: connection.options.password }
    : connection;
}
