import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach } from '@jest/globals';
import { Cluster, Redis } from 'ioredis';
import { run } from './child.js';
import { freePort } from './free-port.js';
import { range, turn, work } from './helpers.js';
import { poll } from './waiting.js';

const cleanups = [];
afterEach(() => cleanups.splice(0).forEach((cleanup) => cleanup()));

async function startNode() {
  const port = await freePort();
  const folder = mkdtempSync(join(tmpdir(), 'typed-events-node-'));
  const busPort = await freePort();
  const settings = {
    ...{ port, bind: '127.0.0.1', dir: folder, save: '', 'repl-diskless-sync-delay': 0 },
    ...{ 'cluster-enabled': 'yes', 'cluster-port': busPort, 'cluster-node-timeout': 1000 },
    ...{ 'repl-ping-replica-period': 1, 'cluster-replica-validity-factor': 0 },
  };
  const flags = Object.entries(settings).flatMap(([key, value]) => [`--${key}`, String(value)]);
  const server = run('redis-server', flags);
  await server.printed(/Ready to accept connections/);
  const client = new Redis(port, '127.0.0.1', { disconnectTimeout: 0 }).on('error', () => {});
  cleanups.push(() => {
    client.disconnect();
    rmSync(folder, { recursive: true });
  });
  const cluster = (...args) => client.call('CLUSTER', ...args) as Promise<any>;
  return { port, busPort, server, client, cluster, id: await cluster('MYID'), replica: undefined };
}

/** Polls `condition` until the answer is truthy, by default for at most 25 s. */
const until = (condition, timeout?: number) => poll(condition, turn, timeout);

/** Three primaries on loopback, each with a `replica`. */
export async function startCluster() {
  const nodes = await Promise.all(range(6).map(startNode));
  const primaries = nodes.slice(0, 3);
  for (const [index, node] of nodes.entries()) {
    await node.cluster('SET-CONFIG-EPOCH', index + 1);
    if (index < 3)
      await node.cluster('ADDSLOTSRANGE', index * 5462, Math.min(index * 5462 + 5461, 16383));
  }
  // Redis does not retry a handshake that timed out, so each check sends MEET again.
  const hasMet = async (node, kind) => {
    const known = await node.cluster('NODES');
    if (known.match(kind)?.length === 3) return true;
    for (const { port, busPort } of nodes) await node.cluster('MEET', '127.0.0.1', port, busPort);
    await work(50);
  };
  await Promise.all(nodes.map((node) => until(() => hasMet(node, /connected \d+-/g))));
  await Promise.all(
    primaries.map(async (primary, index) => {
      const replica = nodes[index + 3];
      primary.replica = replica;
      await until(() => replica.cluster('REPLICATE', primary.id).catch(() => false));
      await replica.server.printed(/sync: Finished with success/);
    }),
  );
  for (const node of nodes) {
    await node.server.printed(/Cluster state changed: ok/);
    await until(() => hasMet(node, /slave/g));
  }
  const slotOf = (key) => nodes[0].cluster('KEYSLOT', key);
  return {
    primaries,
    slotOf,
    ownerOf: async (key) => primaries[Math.floor((await slotOf(key)) / 5462)],
    connection: new Cluster(
      nodes.map(({ port }) => ({ host: '127.0.0.1', port })),
      { lazyConnect: true },
    ),
  };
}
