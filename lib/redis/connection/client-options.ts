// How the transport sets ioredis up, and all that it assumes of ioredis's insides.
import { type Cluster, Redis, type RedisOptions } from 'ioredis';
import type { Settings } from './options.js';

/** What the transport decides, whatever the `connection` option says. */
export const OWN_OPTIONS = {
  // The keys are prefixed by us, since ioredis does not know which arguments of every command are keys.
  keyPrefix: '',
  replyMapping: 'legacy',
  stringNumbers: false,
  enableAutoPipelining: false,
  lazyConnect: true,
  enableReadyCheck: true,
  // A command fails when its connection does. Queued or resent by ioredis, it could be stored
  // twice, or after its caller was told that it failed.
  enableOfflineQueue: false,
  autoResendUnfulfilledCommands: false,
  maxRetriesPerRequest: 0,
  commandTimeout: undefined,
  blockingTimeout: undefined,
  socketTimeout: undefined,
  disconnectTimeout: 0,
  // With other values of these, a connection would give up, or come back unfit for commands.
  sentinelRetryStrategy: (attempt: number) => Math.min(10 * attempt, 1000),
  sentinelReconnectStrategy: () => 1000,
  role: 'master',
  readOnly: false,
  monitor: false,
  // During a handoff, too, ioredis would refuse commands while it looks ready.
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
  // A client that never connects is the supported way to have ioredis parse a URL.
  if (typeof connection === 'string') return new Redis(connection, { lazyConnect: true }).options;
  return 'duplicate' in connection ? connection.options : connection;
}

interface Insides {
  reconnectTimeout?: NodeJS.Timeout | null;
  connector?: { failoverDetector?: { sentinels?: { client: Redis }[] } };
}

/** Keeps a client's sockets and timers, those to its Sentinels too, from holding the process. */
export function keepInBackground(client: Redis): void {
  const insides = client as unknown as Insides;
  client.stream?.unref();
  client.on('connect', () => client.stream.unref());
  client.on('reconnecting', () => insides.reconnectTimeout?.unref());
  client.on('failoverSubscribed', () => {
    for (const sentinel of insides.connector?.failoverDetector?.sentinels ?? []) {
      keepInBackground(sentinel.client);
    }
  });
}
