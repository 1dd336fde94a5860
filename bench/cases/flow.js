import assert from 'node:assert/strict';
import { EventEmitter } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { TypedEventBus } from 'nestjs-typed-events/core';
import PQueue from 'p-queue';
import { NAMES, nanoseconds, payload, tally, timeAwaited, timeEmits } from '../measure.js';

/** The ns for each of `count` events, from the first emit to the last call: the best of five runs. */
async function perEvent(count, run) {
  const times = [];
  for (let round = 0; round < (count >= 1e6 ? 2 : 5); round++) {
    let handled = 0;
    const started = performance.now();
    await run(async () => void (await undefined, handled++));
    times.push(((performance.now() - started) * 1e6) / count);
    assert.equal(handled, count);
  }
  return Math.min(...times);
}

function queued(count, keys) {
  return perEvent(count, (handle) => {
    const bus = new TypedEventBus();
    bus.on('job', handle, { key: ({ key }) => key, maxQueued: Infinity });
    for (let n = 0; n < count; n++) bus.emit('job', { key: n % keys });
    return bus.idle();
  });
}

function byHand(count, keys) {
  return perEvent(count, (handle) => {
    const queues = new Map();
    const emitter = queueForEachKey(handle, queues);
    for (let n = 0; n < count; n++) emitter.emit('job', { key: n % keys });
    return Promise.all(Array.from(queues.values(), (queue) => queue.onIdle()));
  });
}

/** Bursts of 200 events over 20 keys. Each burst is worked off before the next begins. */
function keyedBursts(subscribe) {
  const size = 200;
  let endBurst;
  const emitter = subscribe(async ({ amount }) => {
    await undefined;
    tally.total += amount;
    if (tally.total === size) endBurst();
  });
  const burst = async () => {
    const ended = new Promise((resolve) => (endBurst = resolve));
    for (let n = 0; n < size; n++) emitter.emit('job', { key: n % 20, amount: 1 });
    await ended;
    await setImmediate();
  };
  return nanoseconds(burst, { size, adds: 1, async: true });
}

function keyedBus(handle) {
  const bus = new TypedEventBus();
  bus.on('job', handle, { key: ({ key }) => key });
  return bus;
}

function queueForEachKey(handle, queues = new Map()) {
  return new EventEmitter().on('job', (job) => {
    if (!queues.has(job.key)) queues.set(job.key, new PQueue({ concurrency: 1 }));
    void queues.get(job.key).add(() => handle(job));
  });
}

/** Measures other work with an idle queue, and with a queue in which one call runs and one waits. */
function besideQueue(measure) {
  const run = (calls) => {
    const bus = new TypedEventBus();
    for (const name of NAMES) bus.on(name, ({ amount }) => void (tally.total += amount));
    bus.on('slow', () => new Promise(() => {}), { concurrency: 1 });
    for (let n = 0; n < calls; n++) void bus.emitAsync('slow');
    return measure(bus);
  };
  return { 'ours, idle queue': () => run(0), 'ours, busy queue': () => run(2) };
}

function asyncHandler(options) {
  const bus = new TypedEventBus();
  const handle = async ({ amount }) => void (tally.total += amount);
  for (const name of NAMES) bus.on(name, handle, options);
  return timeAwaited((name) => bus.emit(name, payload), 1);
}

async function debounced(windows) {
  const bus = new TypedEventBus();
  let calls = 0;
  bus.on('change', () => calls++, { debounce: 600_000, key: (key) => key, maxQueued: Infinity });
  const burst = async (count) => {
    for (let n = 0; n < count; n++) {
      bus.emit('change', n % windows);
      if (n % 1000 === 999) await setImmediate();
    }
  };
  await burst(200_000);
  const started = performance.now();
  await burst(300_000);
  const time = ((performance.now() - started) * 1e6) / 300_000;
  await bus.close();
  assert.equal(calls, windows);
  return time;
}

async function leftByIdleKeys(options) {
  const heap = async () => (await setImmediate(), globalThis.gc(), process.memoryUsage().heapUsed);
  const bus = new TypedEventBus();
  let calls = 0;
  bus.on('job', async () => calls++, { key: (key) => key, maxQueued: Infinity, ...options });
  const before = await heap();
  for (let n = 0; n < 1e6; n++) {
    bus.emit('job', `key ${n}`);
    if (n % 100_000 === 99_999) await bus.idle();
  }
  const after = await heap();
  assert.deepEqual([calls, bus.listenerCount()], [1e6, 1]);
  return (after - before) / 2 ** 20;
}

const at = (sizes, measure) =>
  Object.fromEntries(sizes.map((size) => [size.toLocaleString('en'), () => measure(size)]));

export default {
  'flow: bursts of 200 events over 20 keys (ns)': {
    ours: () => keyedBursts(keyedBus),
    'node:events and p-queue': () => keyedBursts(queueForEachKey),
  },
  'flow: a plain emit beside a queue (ns)': besideQueue((bus) => timeEmits(bus, 1)),
  'flow: an unrelated await beside a queue (ns)': besideQueue(() =>
    timeAwaited(async () => void tally.total++, 1),
  ),
  'flow: emit and a tick, 1 async listener (ns)': {
    'ours, plain': () => asyncHandler({}),
    'ours, with timeout': () => asyncHandler({ timeout: 5000 }),
  },
  'flow: 50,000 events over 1,000 keys (ns each)': {
    ours: () => queued(50_000, 1000),
    'node:events and p-queue': () => byHand(50_000, 1000),
  },
  'flow: events queued at once (ns each)': at([10_000, 100_000, 1e6], (count) => queued(count, 1)),
  'flow: open debounce windows (ns for each event)': at([10, 1000, 100_000], debounced),
  'flow: heap left by a million idle keys (MB)': {
    queues: () => leftByIdleKeys({}),
    windows: () => leftByIdleKeys({ debounce: 0 }),
  },
};
