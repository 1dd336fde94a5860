// All keys of a bus share one hash slot, so a bus talks to a single cluster node. ioredis's
// `Cluster` is used only to find that node. Commands bypass `Cluster`, which would resend
// publishes, and out of order.
import { type Cluster, Command, type Redis, type RedisOptions } from 'ioredis';
import { isError } from '../../core/shared.js';

/**
 * The nodes of each client's cluster at the last lookup. A fallback for when the seed nodes are
 * down.
 */
const knownNodes = new WeakMap<Cluster, RedisOptions[]>();

/** Returns the address and credentials of the primary node that owns `key`. */
export async function locate(given: Cluster, key: string, timeout: number): Promise<RedisOptions> {
  try {
    return await ask(given, [], key, timeout);
  } catch (error) {
    const others = knownNodes.get(given) ?? given.nodes().map(addressOf);
    if (others.length === 0) throw error;
    return ask(given, others, key, timeout);
  }
}

/** @param nodes The nodes to query. If empty, the client's seed nodes are queried. */
async function ask(
  given: Cluster,
  nodes: RedisOptions[],
  key: string,
  timeout: number,
): Promise<RedisOptions> {
  const scout = given.duplicate(nodes, {
    lazyConnect: true,
    enableReadyCheck: false,
    clusterRetryStrategy: null,
    redisOptions: { ...given.options.redisOptions, connectTimeout: timeout, disconnectTimeout: 0 },
  });
  let reason: unknown;
  scout.on('error', (error: { lastNodeError?: unknown }) => (reason ??= error.lastNodeError));
  scout.on('node error', (error: unknown) => (reason ??= error));
  try {
    await scout.connect();
    const primary = scout.slots[new Command('exists', [key]).getSlot() as number]?.[0];
    const all = scout.nodes().map(addressOf);
    knownNodes.set(given, all);
    const node = all.find(({ host, port }) => `${host}:${port}` === primary);
    if (node === undefined) throw new Error("no node serves the slot of the bus's keys");
    return node;
  } catch (error) {
    throw reason ?? error;
  } finally {
    scout.disconnect();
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
