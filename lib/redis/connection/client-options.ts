// The transport's ioredis configuration, and all its assumptions about ioredis internals.
import { type Cluster, Redis, type RedisOptions } from 'ioredis';
import type { Settings } from './options.js';

/**
 * The ioredis options that the transport always sets, overriding the user's `connection` option.
 */
export const FORCED_OPTIONS = {
  // The transport prefixes keys itself, because ioredis cannot identify the keys of every command.
  keyPrefix: '',
  replyMapping: 'legacy',
  stringNumbers: false,
  enableAutoPipelining: false,
  lazyConnect: true,
  enableReadyCheck: true,
  // Fail a command when the connection drops. If ioredis queued or resent the command, an event
  // could be stored twice, or stored after the caller was told that the publish failed.
  enableOfflineQueue: false,
  autoResendUnfulfilledCommands: false,
  maxRetriesPerRequest: 0,
  commandTimeout: undefined,
  blockingTimeout: undefined,
  socketTimeout: undefined,
  disconnectTimeout: 0,
  // Other values for these options would make a connection stop retrying, or reconnect in a mode
  // that cannot run the transport's commands.
  sentinelRetryStrategy: (attempt: number) => Math.min(10 * attempt, 1000),
  sentinelReconnectStrategy: () => 1000,
  role: 'master',
  readOnly: false,
  monitor: false,
  // Disable Redis's maintenance notifications. While ioredis switches endpoints after such a
  // notification, it refuses commands but still reports "ready".
  maintNotifications: 'disabled',
} as const;

export function isCluster(connection: Settings['connection']): connection is Cluster {
  return typeof connection === 'object' && 'isCluster' in connection && connection.isCluster;
}

export function optionsOf(connection: Settings['connection']): RedisOptions {
  if (isCluster(connection)) {
    const { redisOptions, keyPrefix = '' } = connection.options;
    return { ...redisOptions, keyPrefix };
  }
  // Parse the URL by creating a client that never connects, which is the supported way in ioredis.
  if (typeof connection === 'string') return new Redis(connection, { lazyConnect: true }).options;
  return 'duplicate' in connection ? connection.options : connection;
}

interface IoredisInternals {
  reconnectTimeout?: NodeJS.Timeout | null;
  connector?: { failoverDetector?: { sentinels?: { client: Redis }[] } };
}

/**
 * Unrefs a client's sockets and timers, including its Sentinel connections, so that they do not
 * keep the process alive.
 */
export function unrefClient(client: Redis): void {
  const internals = client as unknown as IoredisInternals;
  client.stream?.unref();
  client.on('connect', () => client.stream.unref());
  client.on('reconnecting', () => internals.reconnectTimeout?.unref());
  client.on('failoverSubscribed', () => {
    for (const sentinel of internals.connector?.failoverDetector?.sentinels ?? []) {
      unrefClient(sentinel.client);
    }
  });
}
