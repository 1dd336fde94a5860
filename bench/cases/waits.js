import { EventEmitter, once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { pEvent } from 'p-event';
import { NAMES, nanoseconds, payload, tally } from '../measure.js';

function timeWaits(emitter, wait, amountOf = (value) => value.amount) {
  const size = 1024;
  const batch = async () => {
    for (let index = 0; index < size; index++) {
      const name = NAMES[index & 31];
      const waiting = wait(emitter, name);
      emitter.emit(name, payload);
      const value = await waiting;
      tally.total += amountOf(value);
    }
  };
  return nanoseconds(batch, { size, adds: 1, async: true });
}

function timeMatches(size, matchOf) {
  const bus = new TypedEventBus();
  const count = (value) => (tally.total += value.amount);
  const batch = async () => {
    let last;
    for (let id = 0; id < size; id++)
      last = bus.waitFor('paid', { match: matchOf(id) }).then(count);
    for (let id = 0; id < size; id++) bus.emit('paid', { account: 'shared', id, amount: 1 });
    await last;
  };
  return nanoseconds(batch, { size, adds: 1, async: true });
}

function timeSubscriptions(size, byFunction) {
  const bus = new TypedEventBus();
  const listeners = Array.from({ length: size }, () => (event) => (tally.total += event.amount));
  const batch = () => {
    const stops = listeners.map((listener) => bus.on('paid', listener));
    bus.emit('paid', payload);
    if (byFunction) for (const listener of listeners) bus.off('paid', listener);
    else for (const stop of stops) stop();
  };
  return nanoseconds(batch, { size, adds: 1 });
}

async function heap() {
  await setImmediate();
  globalThis.gc();
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

/** MB left on the heap by a million waits, a thousand at a time, on a bus that lives on. */
async function heapGrowth(options, end) {
  const bus = new TypedEventBus();
  const shared = new AbortController();
  const before = await heap();
  for (let round = 0; round < 1000; round++) {
    const waits = Array.from({ length: 1000 }, (_, id) =>
      bus.waitFor('paid', { match: { id }, signal: shared.signal, ...options }).catch(() => {}),
    );
    if (end === 'emit') for (let id = 0; id < 1000; id++) bus.emit('paid', { id });
    if (end !== 'abort') await Promise.all(waits);
  }
  shared.abort();
  const after = await heap();
  if (bus.listenerCount() > 0) throw new Error('Waits are left.');
  return (after - before) / 2 ** 20;
}

async function bytesPerWait(argumentsOf) {
  const bus = new TypedEventBus();
  const before = await heap();
  for (let id = 0; id < 100_000; id++) bus.waitFor(...argumentsOf(id));
  return ((await heap()) - before) / bus.listenerCount();
}

const atBothSizes = (measure) => ({
  '10,000': () => measure(10_000),
  '100,000': () => measure(100_000),
});

export default {
  'a wait and its emit (ns)': {
    ours: () => timeWaits(new TypedEventBus(), (bus, name) => bus.waitFor(name)),
    'events.once': () => timeWaits(new EventEmitter(), once, ([value]) => value.amount),
    'p-event': () => timeWaits(new EventEmitter(), pEvent),
  },
  'a wait with a timeout, and its emit (ns)': {
    ours: () => timeWaits(new TypedEventBus(), (bus, name) => bus.waitFor(name, { timeout: 1000 })),
    'p-event': () =>
      timeWaits(new EventEmitter(), (emitter, name) => pEvent(emitter, name, { timeout: 1000 })),
  },
  'match waits pending at once (ns each)': atBothSizes((size) =>
    timeMatches(size, (id) => ({ id })),
  ),
  'match waits that share a field (ns each)': atBothSizes((size) =>
    timeMatches(size, (id) => ({ account: 'shared', id })),
  ),
  'on, then unsubscribe (ns each)': atBothSizes((size) => timeSubscriptions(size, false)),
  'on, then off (ns each)': atBothSizes((size) => timeSubscriptions(size, true)),
  'heap left by a million waits (MB)': {
    resolved: () => heapGrowth({}, 'emit'),
    'timed out': () => heapGrowth({ timeout: 0 }, 'timeout'),
    aborted: () => heapGrowth({}, 'abort'),
  },
  'heap per pending wait (bytes)': {
    plain: () => bytesPerWait(() => ['paid']),
    'own name': () => bytesPerWait((id) => [`job.${id}`]),
    match: () => bytesPerWait((id) => ['paid', { match: { id } }]),
    'match of 2 fields': () => bytesPerWait((id) => ['paid', { match: { id, tenant: 'shared' } }]),
  },
};
