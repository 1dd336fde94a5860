// A bus's keys share one slot, so it needs one node of a cluster. ioredis's `Cluster` finds that
// node. Commands do not go through it: it would resend a publish, and out of order.
import { type Cluster, Command, type RedisOptions } from 'ioredis';
import { isError } from '../core/shared.js';

/** The address and credentials of the primary that has a key. */
export async function locate(given: Cluster, key: string, timeout: number): Promise<RedisOptions> {
  const scout = given.duplicate([], {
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
    const nodes = scout.nodes('master').map(({ options }) => options);
    const node = nodes.find(({ host, port }) => `${host}:${port}` === primary);
    if (node === undefined) throw new Error("no node serves the slot of the bus's keys");
    const { host, port, username, password, tls } = node;
    return { host, port, username, password, tls } as RedisOptions;
  } catch (error) {
    throw reason ?? error;
  } finally {
    scout.disconnect();
  }
}

/** Whether a node has refused a command, without running it, because of where its keys are. */
export function redirectionOf(error: unknown): 'moved' | 'moving' | undefined {
  const code = isError(error) ? error.message.split(' ', 1)[0] : undefined;
  if (code === 'MOVED') return 'moved';
  return code === 'ASK' || code === 'TRYAGAIN' || code === 'CLUSTERDOWN' ? 'moving' : undefined;
}
