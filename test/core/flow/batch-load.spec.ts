import { describe, expect, it } from '@jest/globals';
import { keptConsole } from '../../support/console.js';
import { manual, useFakeTime } from '../../support/flow.js';
import { isPending, never, range, turn, watchedBus, work } from '../../support/helpers.js';

keptConsole();
const payloadsOf = (failures) => failures.map(({ event }) => event.payload);

describe('a batch listener under steady load', () => {
  const advance = useFakeTime();

  it('keeps up by taking larger batches when a call takes longer than batch.wait', async () => {
    const { bus, failures } = watchedBus();
    const batches = [];
    const store = (rows) => work(200).then(() => batches.push(rows));
    bus.on('click', store, { batch: { size: 100, wait: 50 } });
    for (const n of range(1200)) {
      bus.emit('click', n);
      await advance(5);
    }
    await advance(400);
    expect(failures).toEqual([]);
    expect(batches.flat()).toEqual(range(1200));
    expect(batches[10]).toHaveLength(40);
  });

  it('does not count events towards maxQueued while the concurrency limit would let their batch start', async () => {
    const { bus, failures } = watchedBus();
    const { listener, started } = manual();
    bus.on('a', listener, { batch: { size: 3, wait: 50 }, concurrency: 2, maxQueued: 1 });
    range(8).forEach((n) => bus.emit('a', n));
    await advance(0);
    expect(started).toEqual([
      [0, 1, 2],
      [3, 4, 5],
    ]);
    expect(payloadsOf(failures)).toEqual([7]);
  });
});

describe('a batch listener with a full backlog', () => {
  /** Event 0 is being handled, and event 1 fills the backlog. */
  async function fullBacklog(options = {}) {
    const { bus, failures } = watchedBus();
    const { listener, started, end } = manual();
    bus.on('a', ([n]) => listener(n), { batch: { size: 1, wait: 0 }, maxQueued: 1, ...options });
    bus.emit('a', 0);
    bus.emit('a', 1);
    await turn();
    return { bus, failures, started, end };
  }

  it.each(['emitAsync', 'emitSerial'])(
    'makes %s() wait for room in the backlog, but not for the listener to finish',
    async (method) => {
      const { bus, failures, started, end } = await fullBacklog();
      const emit = bus[method]('a', 2);
      expect(await isPending(emit)).toBe(true);
      await end(0);
      expect(await emit).toEqual([]);
      expect(started).toEqual([0, 1]);
      await end(1);
      expect({ started, failures }).toEqual({ started: [0, 1, 2], failures: [] });
    },
  );

  it.each(['emit', 'emitAsync', 'emitSerial'])(
    'reports an overflow to onError when %s() is not awaited',
    async (method) => {
      const { bus, failures } = await fullBacklog();
      void bus[method]('a', 2);
      await turn();
      expect(payloadsOf(failures)).toEqual([2]);
      expect(failures[0].error.message).toMatch(/await emitAsync\(\)", which waits for room/);
    },
  );

  it("accepts an event without waiting if the event's key is below the concurrency limit", async () => {
    const { bus, started } = await fullBacklog({ key: (n) => (n < 3 ? 'busy' : 'free') });
    const blocked = bus.emitAsync('a', 2);
    expect(await isPending(blocked)).toBe(true);
    await bus.emitAsync('a', 3);
    await turn();
    expect(started).toEqual([0, 3]);
  });

  it('exceeds maxQueued for an emit that the listener itself awaits, to avoid a deadlock', async () => {
    const { bus, failures } = watchedBus();
    const seen = [];
    const listener = async ([n]) => {
      if (n === 0) await bus.emitAsync('a', 2);
      seen.push(n);
    };
    bus.on('a', listener, { batch: { size: 1, wait: 0 }, maxQueued: 1 });
    range(2).forEach((n) => bus.emit('a', n));
    await bus.idle();
    expect({ seen, failures }).toEqual({ seen: [0, 1, 2], failures: [] });
  });

  it('resolves a blocked emitAsync() when close() times out, reporting each event once', async () => {
    const { bus, failures, started, end } = await fullBacklog();
    await Promise.all([bus.emitAsync('a', 2), bus.close({ timeout: 1 })]);
    await end(0);
    expect(payloadsOf(failures)).toEqual([0, 1, 2]);
    expect(started).toEqual([0]);
  });
});

describe('when a job emits 25,000 rows to a batch listener', () => {
  const ROWS = range(25_000);
  const emitAll = (bus) => ROWS.forEach((n) => bus.emit('row', n));
  async function awaitEach(bus) {
    for (const n of ROWS) await bus.emitAsync('row', n);
  }

  async function commitInChunks(bus) {
    for (let start = 0; start < ROWS.length; start += 1000) {
      await bus.transaction(async () => {
        for (const n of ROWS.slice(start, start + 1000)) await bus.emitAsync('row', n);
      });
    }
  }

  it("an extra emit() does not overflow while the job keeps the listener's queue at the default maxQueued", async () => {
    const { bus, failures } = watchedBus();
    const stored = [];
    let sentLive = 0;
    const store = async (rows) => {
      await turn();
      if (rows[0] !== 'live') bus.emit('row', 'live', sentLive++);
      stored.push(...rows);
    };
    bus.on('row', store, { batch: { size: 500, wait: 1 } });
    await awaitEach(bus);
    await bus.idle();
    expect(failures).toEqual([]);
    expect(stored).toHaveLength(ROWS.length + sentLive);
  });

  it.each([
    ['each emit is awaited', {}, awaitEach],
    ['all emits are awaited', {}, (bus) => Promise.all(ROWS.map((n) => bus.emitAsync('row', n)))],
    ['a transaction commits each 1,000 awaited emits', {}, commitInChunks],
    ['a single transaction commits all rows', {}, (bus) => bus.transaction(() => emitAll(bus))],
    ['concurrency has no limit', { concurrency: Infinity }, emitAll],
  ])('the listener receives every row in order if %s', async (_, options, feed) => {
    const { bus, failures } = watchedBus();
    const batches = [];
    const store = (rows) => turn().then(() => batches.push(rows));
    bus.on('row', store, { batch: { size: 500, wait: 50 }, ...options });
    await feed(bus);
    await bus.idle();
    expect(failures).toEqual([]);
    expect(batches.flat().join()).toBe(ROWS.join());
  });
});

describe('close() with batch listeners', () => {
  it('waits for the follow-up events that a batch listener emits', async () => {
    const { bus, failures } = watchedBus();
    const batch = { size: 100, wait: 50 };
    const steps = [];
    bus.on('a', () => work(5).then(() => bus.emit('b')));
    bus.on('b', () => work(5).then(() => bus.emit('c')), { batch });
    bus.on('c', () => work(5).then(() => bus.emit('d')), { batch });
    bus.on('d', () => work(20).then(() => steps.push('last follow-up')));
    bus.emit('a');
    await bus.close();
    expect({ steps, failures }).toEqual({ steps: ['last follow-up'], failures: [] });
  });

  it('when close() times out, reports an event emitted by onError separately from the unfinished batches', async () => {
    const { bus, failures } = watchedBus({
      onError(_, { events }) {
        const payloads = events.map(({ payload }) => payload);
        failures.push(payloads);
        if (payloads[0] === 'waiting') bus.emit('a', 'late');
      },
    });
    bus.on('a', never, { batch: { size: 10, wait: 0 } });
    bus.emit('a', 'running');
    await work(5);
    bus.emit('a', 'waiting');
    await bus.close({ timeout: 5 });
    expect(failures).toEqual([['running'], ['waiting'], ['late']]);
  });
});
