import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { InvalidArgumentError } from '../../core/index.js';
import {
  ANY,
  BOOLEAN,
  check,
  checkOptions,
  COUNT,
  DURATION,
  FUNCTION,
  isObject,
  quote,
  type ValidationRule,
  type ValidationRules,
  TEXT,
} from '../../core/shared.js';

export interface RedisStreamsOptions {
  /**
   * A URL, ioredis options, an ioredis client or a `Cluster`. The transport only copies a client's
   * options, and never closes the client.
   */
  connection: string | RedisOptions | Redis | Cluster;
  /**
   * Set to `false` so that this instance creates no group and consumes no group's events, as in a
   * script. Default `true`.
   */
  consume?: boolean | undefined;
  /**
   * The prefix of every Redis key. Apps with the same prefix and bus name share events. Default
   * `'events'`.
   */
  prefix?: string | undefined;
  /**
   * How many events of a group one instance handles at a time: a number, or a function of the
   * group's name. Default 16.
   */
  concurrency?: number | ((group: string) => number) | undefined;
  /**
   * Total attempts, including the first, before a group's event becomes a dead letter. Default 5.
   */
  maxAttempts?: number | undefined;
  /**
   * The delay before the first retry, in ms. Doubles with each retry, up to `takeoverAfter`.
   * Default 1,000.
   */
  retryDelay?: number | undefined;
  /**
   * Decides what follows a failed attempt. Return the delay in ms before the next attempt (hours
   * are fine), `false` to make the event a dead letter now, or `undefined` for the default backoff.
   * `maxAttempts` still applies.
   */
  retry?:
    | ((failure: { error: unknown; group: string; attempt: number }) => number | false | undefined)
    | undefined;
  /**
   * How long a group's handler may run, in ms, before the attempt counts as failed and frees its
   * concurrency slot: a number, or a function of the group's name. Default: no timeout.
   */
  handlerTimeout?: number | ((group: string) => number | undefined) | undefined;
  /**
   * How long an instance may go without a heartbeat, in ms, before other instances treat it as dead
   * and process its unfinished events. Default 30,000.
   */
  takeoverAfter?: number | undefined;
  /**
   * How many events the stream keeps. The stream grows beyond this length while a group has older
   * events to handle. Default 100,000.
   */
  maxLength?: number | undefined;
  /** The maximum size in bytes of an event's name plus serialised arguments. Default 1 MiB. */
  maxEventSize?: number | undefined;
  /** The ms to wait for a connection, and then again for a reply from Redis. Default 5,000. */
  timeout?: number | undefined;
}

export type Settings = {
  readonly [K in keyof RedisStreamsOptions]-?: NonNullable<RedisStreamsOptions[K]>;
};

const DEFAULTS: Omit<Settings, 'connection'> = {
  consume: true,
  prefix: 'events',
  concurrency: 16,
  maxAttempts: 5,
  retryDelay: 1000,
  retry: () => undefined,
  handlerTimeout: Infinity,
  takeoverAfter: 30_000,
  maxLength: 100_000,
  maxEventSize: 1024 * 1024,
  timeout: 5000,
};

const DAY = 86_400_000;

function milliseconds(least: number): ValidationRule {
  return {
    expected: `a whole number of milliseconds from ${least} to ${DAY}`,
    test: (value) => Number.isInteger(value) && Number(value) >= least && Number(value) <= DAY,
  };
}

function orFunctionOfGroup({ expected, test }: ValidationRule): ValidationRule {
  return {
    expected: `${expected}, or a function that gives one`,
    test: (value) => typeof value === 'function' || test(value),
  };
}

const TIMEOUT: ValidationRule = {
  expected: 'a number of milliseconds above 0',
  test: (value) => typeof value === 'number' && value > 0,
};

export const RETRY_RESULT: ValidationRule = {
  expected: 'a number of milliseconds, false or undefined',
  test: (value) =>
    value === undefined ||
    value === false ||
    (DURATION.test(value) && Number(value) <= Number.MAX_SAFE_INTEGER),
};

const RULES: ValidationRules = {
  connection: ANY,
  consume: BOOLEAN,
  prefix: TEXT,
  concurrency: orFunctionOfGroup(COUNT),
  handlerTimeout: orFunctionOfGroup(TIMEOUT),
  retry: FUNCTION,
  maxAttempts: COUNT,
  retryDelay: milliseconds(0),
  takeoverAfter: milliseconds(100),
  maxLength: COUNT,
  maxEventSize: COUNT,
  timeout: milliseconds(1),
};

export function settingsOf(options: RedisStreamsOptions): Settings {
  // Check `connection` first and never print its value, which may contain a password.
  const connection: unknown = isObject(options) ? options.connection : undefined;
  const isUrl =
    typeof connection === 'string' && /^rediss?:\/\//.test(connection) && URL.canParse(connection);
  if (!isUrl && !isObject(connection)) {
    throw new InvalidArgumentError(
      'redisStreams() needs { connection }: a redis:// or rediss:// URL, with special characters ' +
        'percent-encoded, or ioredis options, or an ioredis client or Cluster.',
    );
  }
  if (isObject(connection) && connection.isCluster && !FUNCTION.test(connection.duplicate)) {
    throw new InvalidArgumentError(
      "For Redis Cluster, redisStreams() needs ioredis's own client: { connection: new Cluster(nodes) }.",
    );
  }
  checkOptions(options, RULES, 'redisStreams()');
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return { ...DEFAULTS, ...Object.fromEntries(given) } as Settings;
}

export function concurrencyOf({ concurrency }: Settings, group: string): number {
  const limit = typeof concurrency === 'function' ? concurrency(group) : concurrency;
  check(limit, COUNT, `"concurrency" of the group ${quote(group)}`);
  return limit;
}

export function handlerTimeoutOf({ handlerTimeout }: Settings, group: string): number {
  const limit =
    (typeof handlerTimeout === 'function' ? handlerTimeout(group) : handlerTimeout) ?? Infinity;
  check(limit, TIMEOUT, `"handlerTimeout" of the group ${quote(group)}`);
  return limit;
}
