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
  /** A URL, ioredis options, a client or a `Cluster`. A client only lends its options, and is never closed. */
  connection: string | RedisOptions | Redis | Cluster;
  /** With `false`, this instance creates no group and takes no group's events. For scripts. Default `true`. */
  consume?: boolean | undefined;
  /** Starts every key. Apps that share a prefix and a bus name share events. Default `'events'`. */
  prefix?: string | undefined;
  /** How many events of a group one instance handles at a time, or that by group. Default 16. */
  concurrency?: number | ((group: string) => number) | undefined;
  /** How often a group is given an event before it becomes a dead letter. Default 5. */
  maxAttempts?: number | undefined;
  /** The ms before the first retry. It doubles each time, up to `takeoverAfter`. Default 1,000. */
  retryDelay?: number | undefined;
  /**
   * Decides on a failed attempt: the ms until the next, which may be hours, `false` for a dead
   * letter now, or `undefined` for the default. `maxAttempts` still ends it.
   */
  retry?:
    | ((failure: { error: unknown; group: string; attempt: number }) => number | false | undefined)
    | undefined;
  /** The ms after which a group's call counts as failed and frees its slot, or that by group. Default none. */
  handlerTimeout?: number | ((group: string) => number | undefined) | undefined;
  /** The ms without a sign of life after which an instance's events go to another. Default 30,000. */
  takeoverAfter?: number | undefined;
  /** How many events the stream keeps, unless a group has yet to get through more. Default 100,000. */
  maxLength?: number | undefined;
  /** The most bytes that an event's name and serialised arguments may take. Default 1 MiB. */
  maxEventSize?: number | undefined;
  /** The ms to wait for a connection, and then for an answer. Default 5,000. */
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

function byGroup({ expected, test }: ValidationRule): ValidationRule {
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
  concurrency: byGroup(COUNT),
  handlerTimeout: byGroup(TIMEOUT),
  retry: FUNCTION,
  maxAttempts: COUNT,
  retryDelay: milliseconds(0),
  takeoverAfter: milliseconds(100),
  maxLength: COUNT,
  maxEventSize: COUNT,
  timeout: milliseconds(1),
};

export function settingsOf(options: RedisStreamsOptions): Settings {
  // Checked first, and never shown: it may hold a password.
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
