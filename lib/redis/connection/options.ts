import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { InvalidArgumentError } from '../../core/index.js';
import { ANY, COUNT, FUNCTION, isObject, TEXT } from '../../core/shared.js';
import {
  resolveOptions,
  type TransportOptions,
  type WithDefaults,
} from '../../transport/options.js';

export interface RedisStreamsOptions extends TransportOptions {
  /**
   * A URL, ioredis options, an ioredis client or a `Cluster`. The transport only copies a client's
   * options, and never closes the client.
   */
  connection: string | RedisOptions | Redis | Cluster;
  /**
   * The prefix of every Redis key. Apps with the same prefix and bus name share events. Default
   * `'events'`.
   */
  prefix?: string | undefined;
  /**
   * How many events the stream keeps. The stream grows beyond this length while a group has older
   * events to handle. Default 100,000.
   */
  maxLength?: number | undefined;
}

export type Settings = WithDefaults<RedisStreamsOptions>;

const OWN_OPTIONS = {
  rules: { connection: ANY, prefix: TEXT, maxLength: COUNT },
  defaults: { prefix: 'events', maxLength: 100_000 },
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
  return resolveOptions(options, OWN_OPTIONS, 'redisStreams()');
}
