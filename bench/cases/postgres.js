import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';
import pg from 'pg';
import { root } from '../../scripts/workspace.js';
import { median } from '../measure.js';
import { busOn, graphileWorker, ours, pgBoss } from '../postgres-contenders.js';

// The tests' helper for starting a server is TypeScript, so it is compiled first.
const outfile = join(root, 'build/bench/postgres-server.js');
const entryPoints = [join(root, 'test/support/postgres-server.ts')];
buildSync({ entryPoints, outfile, bundle: true, format: 'esm', platform: 'node' });
const { hasPostgres, startPostgres } = await import(pathToFileURL(outfile));

const EVENTS = 20_000;
const PUBLISHERS = 16;

const orderOf = (number) => ({ id: number, sku: 'kettle', quantity: 2, total: 5000 });
const manyKeys = ({ id }) => id % 1000;

/** Measures against a server of its own, with PostgreSQL's default durability. */
const onServer = (measure) => async () => {
  const server = await startPostgres({ fsync: 'on' });
  process.on('exit', () => rmSync(server.folder, { recursive: true, force: true, maxRetries: 5 }));
  return measure(server.url);
};

async function inTransaction(client, work) {
  await client.query('begin');
  await work();
  await client.query('commit');
}

/** Returns a handler, and a promise that resolves when the handler has had `count` distinct events. */
function countdown(count) {
  const ids = new Set();
  let handle;
  const done = new Promise((resolve) => {
    handle = ({ id }) => void (ids.add(id).size === count && resolve());
  });
  return { handle, done };
}

/** Events a second, from the first BEGIN until the last event has been handled. */
const throughput = (start) =>
  onServer(async (url) => {
    const { handle, done } = countdown(EVENTS);
    const publish = await start(url, handle);
    const clients = await Promise.all(
      Array.from({ length: PUBLISHERS }, () => new pg.Client(url).connect()),
    );
    let sent = 0;
    const started = performance.now();
    const publishAll = async (client) => {
      while (sent < EVENTS) {
        const order = orderOf(sent++);
        await inTransaction(client, () => publish(client, order));
      }
    };
    await Promise.all([done, ...clients.map(publishAll)]);
    return EVENTS / ((performance.now() - started) / 1000);
  });

/** Returns a function that publishes one event, and resolves with the ms from BEGIN to the handler. */
async function latencyProbe(url, start) {
  let arrive;
  const publish = await start(url, ({ isProbe }) => void (isProbe && arrive(performance.now())));
  const client = await new pg.Client(url).connect();
  async function probe() {
    await sleep(10 + Math.random() * 10);
    const arrival = new Promise((resolve) => (arrive = resolve));
    const started = performance.now();
    await inTransaction(client, () => publish(client, { ...orderOf(0), isProbe: true }));
    return (await arrival) - started;
  }
  return { probe, publish };
}

async function medianOver(milliseconds, probe) {
  const times = [];
  const end = performance.now() + milliseconds;
  while (performance.now() < end) times.push(await probe());
  return median(times);
}

const latency = (start) =>
  onServer(async (url) => {
    const { probe } = await latencyProbe(url, start);
    await medianOver(2000, probe);
    return medianOver(5000, probe);
  });

/** The median latency under 500 events a second, in the 20 s that end `seconds` into the load. */
const latencyUnderLoad = (seconds) =>
  onServer(async (url) => {
    const { probe, publish } = await latencyProbe(url, ours({ key: manyKeys }));
    let sent = 1;
    const started = performance.now();
    const client = await new pg.Client(url).connect();
    void (async () => {
      for (;;) {
        await inTransaction(client, () => publish(client, orderOf(sent++)));
        const early = started + 2 * sent - performance.now();
        if (early > 0) await sleep(early);
      }
    })().catch(() => {});
    await sleep((seconds - 20) * 1000);
    return medianOver(20_000, probe);
  });

/** Microseconds for each event, to handle the first `count` events of a backlog in new tables. */
const backlog = (size, key, count = size) =>
  onServer(async (url) => {
    const options = { group: 'workers', key };
    const subscriber = await busOn(url);
    subscriber.on('order', () => {}, options);
    await subscriber.ready();
    await subscriber.close();
    const publisher = await busOn(url);
    for (let sent = 0; sent < size; sent += 5000) {
      const orders = Array.from({ length: 5000 }, (_, index) => orderOf(sent + index));
      await Promise.all(orders.map((order) => publisher.publish('order', order)));
    }
    await publisher.close();
    const { handle, done } = countdown(count);
    const consumer = await busOn(url);
    const started = performance.now();
    consumer.on('order', handle, options);
    await done;
    return ((performance.now() - started) * 1000) / count;
  });

const idleQueries = onServer(async (url) => {
  await ours({ groups: 20 })(url, () => {});
  await sleep(1500);
  const { query } = pg.Client.prototype;
  let queries = 0;
  pg.Client.prototype.query = function (...args) {
    queries++;
    return query.apply(this, args);
  };
  await sleep(30_000);
  return queries / 30;
});

const CASES = {
  'PostgreSQL: each event in its own transaction (events/s)': {
    ours: throughput(ours()),
    'ours, with 1,000 keys': throughput(ours({ key: manyKeys })),
    'ours, to 5 groups': throughput(ours({ groups: 5 })),
    'ours, with 5 replicas': throughput(ours({ replicas: 5 })),
    'pg-boss': throughput(pgBoss),
    'graphile-worker': throughput(graphileWorker),
  },
  'PostgreSQL: median latency from BEGIN to the handler (ms)': {
    ours: latency(ours({ remote: true })),
    'ours, with a key': latency(ours({ remote: true, key: manyKeys })),
    'pg-boss': latency(pgBoss),
    'graphile-worker': latency(graphileWorker),
  },
  'PostgreSQL: working off a backlog (µs for each event)': {
    'ours, 10,000': backlog(10_000, manyKeys),
    'ours, 1,000,000': backlog(1_000_000, manyKeys),
    'ours, 40,000 of one key': backlog(40_000, () => 'hot'),
  },
  'PostgreSQL: median latency in a soak (ms)': {
    'ours, after 40 s': latencyUnderLoad(40),
    'ours, after 160 s': latencyUnderLoad(160),
  },
  'PostgreSQL: an idle instance with 20 groups (queries/s)': { ours: idleQueries },
};

export default hasPostgres ? CASES : {};
