// All keys of a bus share one hash slot, so a bus talks to a single cluster node. ioredis's
// `Cluster` is used only to find that node. Commands go directly to the node, because `Cluster`
// retries commands itself, which could duplicate or reorder published events.
import { type Cluster, Command, type Redis, type RedisOptions } from 'ioredis';
import { isError } from '../../core/shared.js';

/**
 * For each `Cluster` client, the node addresses found by the last lookup. These addresses are tried
 * when the seed nodes are down.
 */
const knownNodes = new WeakMap<Cluster, RedisOptions[]>();

/** Returns the address and credentials of the primary node that owns `key`. */
export async function findPrimary(
  cluster: Cluster,
  key: string,
  timeout: number,
): Promise<RedisOptions> {
  try {
    return await queryPrimary(cluster, [], key, timeout);
  } catch (error) {
    const others = knownNodes.get(cluster) ?? cluster.nodes().map(addressOf);
    if (others.length === 0) throw error;
    return queryPrimary(cluster, others, key, timeout);
  }
}

/** @param nodes The nodes to query. If empty, the client's seed nodes are queried. */
async function queryPrimary(
  cluster: Cluster,
  nodes: RedisOptions[],
  key: string,
  timeout: number,
): Promise<RedisOptions> {
  const lookupClient = cluster.duplicate(nodes, {
    lazyConnect: true,
    enableReadyCheck: false,
    clusterRetryStrategy: null,
    redisOptions: {
      ...cluster.options.redisOptions,
      connectTimeout: timeout,
      disconnectTimeout: 0,
    },
  });
  let reason: unknown;
  lookupClient.on(
    'error',
    (error: { lastNodeError?: unknown }) => (reason ??= error.lastNodeError),
  );
  lookupClient.on('node error', (error: unknown) => (reason ??= error));
  try {
    await lookupClient.connect();
    const primary = lookupClient.slots[new Command('exists', [key]).getSlot() as number]?.[0];
    const all = lookupClient.nodes().map(addressOf);
    knownNodes.set(cluster, all);
    const node = all.find(({ host, port }) => `${host}:${port}` === primary);
    if (node === undefined) throw new Error("no node serves the slot of the bus's keys");
    return node;
  } catch (error) {
    throw reason ?? error;
  } finally {
    lookupClient.disconnect();
  }
}

function addressOf({ options: { host, port, username, password, tls } }: Redis): RedisOptions {
  return { host, port, username, password, tls } as RedisOptions;
}

/**
 * Classifies a cluster error for a command that was not run: `moved` if the slot has a new owner,
 * `moving` if the slot is migrating or the cluster is down.
 */
export function redirectionOf(error: unknown): 'moved' | 'moving' | undefined {
  const code = isError(error) ? error.message.split(' ', 1)[0] : undefined;
  if (code === 'MOVED') return 'moved';
  return code === 'ASK' || code === 'TRYAGAIN' || code === 'CLUSTERDOWN' ? 'moving' : undefined;
}
