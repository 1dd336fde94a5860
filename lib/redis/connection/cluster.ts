// A bus's keys share one slot, so it needs one node of a cluster. ioredis's `Cluster` finds that
// node. Commands do not go through it: it would resend a publish, and out of order.
import { type Cluster, Command, type Redis, type RedisOptions } from 'ioredis';
import { isError } from '../../core/shared.js';

/** The nodes that each client's cluster had when it was last asked. Its seeds may be what fails. */
const knownNodes = new WeakMap<Cluster, RedisOptions[]>();

/** The address and credentials of the primary that has a key. */
export async function locate(given: Cluster, key: string, timeout: number): Promise<RedisOptions> {
  try {
    return await ask(given, [], key, timeout);
  } catch (error) {
    const others = knownNodes.get(given) ?? given.nodes().map(addressOf);
    if (others.length === 0) throw error;
    return ask(given, others, key, timeout);
  }
}

/** @param nodes Whom to ask. With none, the client's own seeds. */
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

/** Whether a node has refused a command, without running it, because of where its keys are. */
export function redirectionOf(error: unknown): 'moved' | 'moving' | undefined {
  const code = isError(error) ? error.message.split(' ', 1)[0] : undefined;
  if (code === 'MOVED') return 'moved';
  return code === 'ASK' || code === 'TRYAGAIN' || code === 'CLUSTERDOWN' ? 'moving' : undefined;
}
