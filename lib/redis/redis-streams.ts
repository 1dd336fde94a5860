import { InvalidArgumentError, type Transport } from '../core/index.js';
import {
  check,
  checkOptions,
  COUNT,
  isObject,
  quoteAll,
  type ValidationRule,
  type ValidationRules,
  TEXT,
} from '../core/shared.js';
import { Connection } from './connection/connection.js';
import {
  type DeadLetter,
  type DeadLetterQuery,
  discard,
  list,
  redrive,
} from './operations/dead-letters.js';
import { type RedisStreamsOptions, settingsOf } from './connection/options.js';
import { TransportSession } from './session.js';
import { retire, type Retirement, status, type StreamStatus } from './operations/status.js';

/**
 * The Redis Streams transport. The methods below work without a running bus, so a script can call
 * them.
 */
export interface RedisStreamsTransport extends Transport {
  /** Lists dead letters, oldest first. */
  deadLetters(query?: DeadLetterQuery): Promise<DeadLetter[]>;
  /**
   * Redelivers each dead letter only to the group whose handler failed. Resolves with the number
   * redelivered. If `retire()` has removed a group, its dead letters are left in place.
   */
  redrive(query?: DeadLetterQuery): Promise<number>;
  /** Deletes dead letters permanently, and resolves with the number deleted. `{}` selects all. */
  discard(query: DeadLetterQuery): Promise<number>;
  /**
   * Reports the stream's length and each group's backlog. Also serves as a health check: rejects in
   * bounded time if Redis is unreachable or read-only, or if the bus that uses this transport
   * cannot publish or read.
   */
  status(query?: { bus?: string | undefined }): Promise<StreamStatus>;
  /**
   * Removes a group from Redis, or only one of its selectors (event names or patterns), along with
   * the backlog and retries. Resolves with the number of selectors removed. Dead letters are kept.
   * An instance that still has handlers for the group recreates the group.
   */
  retire(which: Retirement): Promise<number>;
}

const ID: ValidationRule = {
  expected: 'the id of a dead letter',
  test: (value) => typeof value === 'string' && /^\d+-\d+$/.test(value),
};

const QUERY_RULES: ValidationRules = {
  bus: TEXT,
  group: TEXT,
  ids: {
    expected: 'a list of the ids of dead letters',
    test: (value) => Array.isArray(value) && value.every(ID.test),
  },
  after: ID,
  limit: COUNT,
};

/**
 * Creates a transport on Redis Streams, with one stream per bus. Requires ioredis, and Redis 7.0
 * or later.
 *
 * @example
 * TypedEventsModule.forRoot({ transport: redisStreams({ connection: 'redis://localhost' }) });
 */
export function redisStreams(options: RedisStreamsOptions): RedisStreamsTransport {
  const settings = settingsOf(options);
  const buses = new Set<string>();
  const sessions = new Set<TransportSession>();

  async function administer<Query extends { bus?: string | undefined }, Result>(
    owner: string,
    rules: ValidationRules,
    action: (connection: Connection, query: Query) => Promise<Result>,
    query: Query,
  ): Promise<Result> {
    check(query, { expected: 'an object', test: isObject }, `argument of ${owner}`);
    checkOptions(query, rules, owner);
    if (query.bus === undefined && buses.size > 1) {
      throw new InvalidArgumentError(
        `${owner} needs the option "bus": one of ${quoteAll([...buses])}.`,
      );
    }
    const connection = new Connection(settings, query.bus ?? [...buses][0] ?? 'default');
    try {
      await connection.open();
      return await action(connection, query).catch((error: unknown) => {
        throw connection.failure(`${owner} failed on`, error);
      });
    } finally {
      await connection.close();
    }
  }

  return {
    open(inbox) {
      buses.add(inbox.bus);
      // Forget this bus's sessions that failed to connect. Nest never closes an app whose bootstrap
      // failed, so each new bootstrap attempt would otherwise leave a failed session behind.
      for (const old of sessions)
        if (old.hasFailed && old.inbox.bus === inbox.bus) sessions.delete(old);
      const session: TransportSession = new TransportSession(settings, inbox, () =>
        sessions.delete(session),
      );
      sessions.add(session);
      return session;
    },
    deadLetters: (query = {}) => administer('deadLetters()', QUERY_RULES, list, query),
    redrive: (query = {}) => administer('redrive()', QUERY_RULES, redrive, query),
    discard: (query) => administer('discard()', QUERY_RULES, discard, query),
    async status(query = {}) {
      const result = await administer('status()', { bus: TEXT }, status, query);
      const own = [...sessions].filter(({ inbox }) => inbox.bus === (query.bus ?? inbox.bus));
      await Promise.all(own.map((session) => session.checkHealth()));
      return result;
    },
    async retire(which) {
      check(which?.group, TEXT, '"group" of retire()');
      return administer('retire()', { bus: TEXT, group: TEXT, selector: TEXT }, retire, which);
    },
  };
}
