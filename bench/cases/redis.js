import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import { TypedEventBus, waitForEvent } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';

const EVENTS = 200_000;
/** BullMQ is given fewer, to keep a run short. */
const JOBS = 30_000;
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

async function perSecond(work, count = EVENTS) {
  const started = performance.now();
  await work();
  return count / ((performance.now() - started) / 1000);
}

function sendAll(send, count = EVENTS) {
  let sent = 0;
  const sender = async () => {
    while (sent++ < count) await send();
  };
  return Promise.all(Array.from({ length: IN_FLIGHT }, sender));
}

const bullOptions = (url) => ({ connection: new Redis(url, { maxRetriesPerRequest: null }) });

async function bullQueue(url) {
  const queue = new Queue('orders', bullOptions(url));
  await queue.waitUntilReady();
  return () => queue.add('order', order, { removeOnComplete: true });
}

const bullWorker = (url, handle) =>
  new Worker('orders', handle, { ...bullOptions(url), concurrency: CONCURRENCY });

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
    BullMQ: onServer(async (url) => {
      bullWorker(url, async () => arrive());
      return latency(percentile, timed(await bullQueue(url)));
    }),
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

async function usage(client) {
  const info = await client.info('stats');
  const stat = (name) => Number(new RegExp(`${name}:(\\d+)`).exec(info)[1]);
  return { commands: stat('total_commands_processed'), bytes: stat('total_net_output_bytes') };
}

/** What Redis does, beside 50 groups of 5 names, while `work` runs: for each unit that that gives. */
const costOf = (kind, work) => ({
  ours: onServer(async (url) => {
    const [bus, client] = [await busOn(url), new Redis(url)];
    for (let group = 0; group < 50; group++) {
      const names = Array.from({ length: 5 }, (_, name) => `domain${group}.event${name}`);
      bus.on(names, () => bus.emit('handled'), { group: `group${group}` });
    }
    await bus.ready();
    await setTimeout(1500);
    const before = await usage(client);
    const units = await work(bus, client);
    return ((await usage(client))[kind] - before[kind]) / units;
  }),
});

/** Until every group has passed the burst. Asking for that is counted too. */
async function burst(bus, client) {
  const publish = () => bus.publish('domain0.event0', 'a'.repeat(1000));
  await bus.waitForMany('handled', 1000, {
    trigger: () => Promise.all(Array.from({ length: 1000 }, publish)),
  });
  const lagging = `local n = 0 for _, group in ipairs(redis.call('XINFO', 'GROUPS', KEYS[1])) do n = n + group[12] end return n`;
  while ((await client.eval(lagging, 1, 'events:default:events')) > 0) await setTimeout(100);
  return 1000;
}

const passOver = (concurrency) =>
  onServer(async (url) => {
    const sender = await busOn(url);
    const leave = sender.on('mine', () => {}, { group: 'workers' });
    await sender.ready();
    leave();
    await sendAll(() => sender.publish('other', 1));
    await sender.publish('mine');
    await sender.close();
    const started = performance.now();
    const bus = new TypedEventBus({ transport: redisStreams({ connection: url, concurrency }) });
    await new Promise((resolve) => bus.on('mine', resolve, { group: 'workers' }));
    return performance.now() - started;
  });

export default {
  'Redis: 50 groups, for each 1 KB event of a burst (bytes sent)': costOf('bytes', burst),
  'Redis: 50 groups, for each 1 KB event of a burst (commands)': costOf('commands', burst),
  'Redis: 50 groups, idle (commands/s)': costOf('commands', () => setTimeout(4000, 4)),
  'Redis: passing over 200,000 events of other names (ms)': {
    ours: passOver(16),
    'ours, concurrency 1': passOver(1),
  },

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
    BullMQ: onServer(async (url) => {
      const add = await bullQueue(url);
      return perSecond(() => sendAll(add, JOBS), JOBS);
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
    BullMQ: onServer(async (url) => {
      await sendAll(await bullQueue(url), JOBS);
      let total = 0;
      const workOff = (resolve) =>
        bullWorker(url, async ({ data }) => (total += data.quantity) === 2 * JOBS && resolve());
      return perSecond(() => new Promise(workOff), JOBS);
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
