import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Redis } from 'ioredis';
import { TypedEventBus, waitForEvent } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';

const EVENTS = 200_000;
const IN_FLIGHT = 1000;
const CONCURRENCY = 16;
const order = {
  id: '3f1c9d52-7c1e-4d55-9a54-0d3c6f3f7a10',
  sku: 'kettle',
  quantity: 2,
  total: 5000,
};

/** Measures against a server of its own, without persistence. */
const onServer = (measure) => async () => {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const server = spawn('redis-server', ['--port', port, '--bind', '127.0.0.1', '--save', '']);
  process.on('exit', () => server.kill('SIGKILL'));
  await waitForEvent(server.stdout, 'data', { filter: (text) => text.includes('Ready to accept') });
  return measure(`redis://127.0.0.1:${port}`);
};

async function busOn(connection) {
  const bus = new TypedEventBus({ transport: redisStreams({ connection }) });
  await bus.ready();
  return bus;
}

async function perSecond(work) {
  const started = performance.now();
  await work();
  return EVENTS / ((performance.now() - started) / 1000);
}

function sendAll(send) {
  let sent = 0;
  const sender = async () => {
    while (sent++ < EVENTS) await send();
  };
  return Promise.all(Array.from({ length: IN_FLIGHT }, sender));
}

const bareClient = (url) => new Redis(url, { enableAutoPipelining: true });
const bareAdd = (client) =>
  client.xadd('bare', '*', 'v', '1', 'name', 'order', 'args', JSON.stringify([order]));

async function bareFollow(client, onEntry) {
  for (let cursor = '0'; ;) {
    const [[, entries]] = await client.xread('COUNT', 1000, 'BLOCK', 0, 'STREAMS', 'bare', cursor);
    for (const [id] of entries) onEntry((cursor = id));
  }
}

/** Microseconds from sending one event to its listener, with one event under way at a time. */
async function latency(percentile, roundTrip) {
  const times = [];
  for (let round = 0; round < 5000; round++) times.push(await roundTrip());
  return times.slice(1000).sort((a, b) => a - b)[Math.floor(4000 * percentile)] * 1000;
}

function latencies(percentile) {
  let arrive;
  const timed = (send) => async () => {
    const arrival = new Promise((resolve) => (arrive = () => resolve(performance.now())));
    const started = performance.now();
    await send();
    return (await arrival) - started;
  };
  const ours = (options) =>
    onServer(async (url) => {
      const [sender, receiver] = [await busOn(url), await busOn(url)];
      receiver.on('order', () => arrive(), options);
      await receiver.ready();
      return latency(
        percentile,
        timed(() => sender.publish('order', order)),
      );
    });
  return {
    ours: ours({}),
    'ours, to a group': ours({ group: 'workers' }),
    ioredis: onServer((url) => {
      const client = new Redis(url);
      void bareFollow(new Redis(url), () => arrive());
      return latency(
        percentile,
        timed(() => bareAdd(client)),
      );
    }),
  };
}

export default {
  'Redis: publishing (events/s)': {
    ours: onServer(async (url) => {
      const bus = await busOn(url);
      return perSecond(() => sendAll(() => bus.publish('order', order)));
    }),
    'ours, with a Date in it': onServer(async (url) => {
      const bus = await busOn(url);
      const dated = { ...order, at: new Date() };
      return perSecond(() => sendAll(() => bus.publish('order', dated)));
    }),
    // Every bus also follows its stream, so these are the same commands.
    'ioredis, XADD and XREAD': onServer((url) => {
      const client = bareClient(url);
      void bareFollow(new Redis(url), () => {});
      return perSecond(() => sendAll(() => bareAdd(client)));
    }),
    'ioredis, XADD alone': onServer((url) => {
      const client = bareClient(url);
      return perSecond(() => sendAll(() => bareAdd(client)));
    }),
  },

  'Redis: a group working off a backlog (events/s)': {
    ours: onServer(async (url) => {
      const sender = await busOn(url);
      const leave = sender.on('order', () => {}, { group: 'workers' });
      await sender.ready();
      leave();
      await sendAll(() => sender.publish('order', order));
      await sender.close();
      const bus = await busOn(url);
      let total = 0;
      return perSecond(async () => {
        await new Promise((resolve) => {
          const handle = async ({ quantity }) => (total += quantity) === 2 * EVENTS && resolve();
          bus.on('order', handle, { group: 'workers' });
        });
        await bus.close();
      });
    }),
    ioredis: onServer(async (url) => {
      const client = bareClient(url);
      await client.xgroup('CREATE', 'bare', 'workers', '$', 'MKSTREAM');
      await sendAll(() => bareAdd(client));
      return perSecond(async () => {
        let acknowledged;
        for (let total = 0; total < 2 * EVENTS;) {
          const [[, entries]] = await client.xreadgroup(
            'GROUP',
            'workers',
            'one',
            'COUNT',
            CONCURRENCY,
            'STREAMS',
            'bare',
            '>',
          );
          for (const [, fields] of entries) total += JSON.parse(fields[5])[0].quantity;
          acknowledged = client.xack('bare', 'workers', ...entries.map(([id]) => id));
        }
        await acknowledged;
      });
    }),
  },

  'Redis: median latency (µs)': latencies(0.5),
  'Redis: 99th percentile latency (µs)': latencies(0.99),
};
