import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { BufferOverflowError } from 'nestjs-typed-events/core';
import { manual } from '../../support/flow.js';
import { range, rejection, throwing, turn, watchedBus } from '../../support/helpers.js';

const boom = new Error('boom');
afterEach(() => void jest.restoreAllMocks());

it('concurrency starts queued calls in order as running calls succeed or fail', async () => {
  const { bus, failures } = watchedBus();
  const { listener, started, end, fail } = manual();
  bus.on(['a', 'b.*'], listener, { concurrency: 2 });
  range(5).forEach((n) => bus.emit(n % 2 ? 'a' : 'b.c', n));
  expect(started).toEqual([0, 1]);
  await fail(1, boom);
  expect(started).toEqual([0, 1, 2]);
  for (const n of [2, 0, 3, 4]) await end(n);
  bus.emit('a', 5);
  expect(started).toMatchObject(range(6));
  expect(failures).toMatchObject([{ error: boom, event: { payload: 1 } }]);
});

it('the key option applies the concurrency limit to each key separately', async () => {
  const { bus } = watchedBus();
  const { listener, started, end } = manual();
  bus.on('a', listener, { key: (_, key) => key, concurrency: 2 });
  for (const [n, key] of ['x', 'x', 1, '1', '1'].entries()) bus.emit('a', n, key);
  await end(0);
  for (const n of [5, 6]) bus.emit('a', n, 'x');
  expect(started).toEqual(range(6));
  await end(1);
  expect(started).toEqual(range(7));
});

describe('a synchronous listener with a key', () => {
  function synchronousListener() {
    const { bus, failures } = watchedBus();
    const handled = [];
    const listener = (action) => {
      if (action === 'emit again') bus.emit('a', 'nested');
      if (action === 'throw') throw boom;
      handled.push(action);
      return 'result';
    };
    bus.on('a', listener, { key: () => 0 });
    return { bus, failures, handled };
  }

  it('returns a result to emitEach() synchronously', () => {
    const { bus } = synchronousListener();
    expect([...bus.emitEach('a', 'plain')]).toEqual(['result']);
  });

  it('lets the next event with the same key run synchronously after a call returns or throws', () => {
    const { bus, failures, handled } = synchronousListener();
    for (const action of ['first', 'throw', 'last']) bus.emit('a', action);
    expect(handled).toEqual(['first', 'last']);
    expect(failures).toHaveLength(1);
  });

  it('handles a re-entrant emit() after the current call', async () => {
    const { bus, handled } = synchronousListener();
    bus.emit('a', 'emit again');
    expect(handled).toEqual(['emit again']);
    await bus.idle();
    expect(handled).toEqual(['emit again', 'nested']);
  });
});

it.each(['emitAsync', 'emitSerial'])(
  '%s() settles with the result or error of the queued call',
  async (method) => {
    const { bus, failures } = watchedBus();
    bus.on('a', (n) => turn().then(() => (n === 1 ? Promise.reject(boom) : n)), { concurrency: 1 });
    const outcomes = range(3).map((n) => bus[method]('a', n).catch((error) => error));
    expect(await Promise.all(outcomes)).toEqual([[0], boom, [2]]);
    expect(failures).toEqual([]);
  },
);

it('a queued call runs in the async context of the emit that queued the call', async () => {
  const { bus } = watchedBus();
  const tenant = new AsyncLocalStorage();
  const seen = [];
  const listener = () => {
    seen.push(tenant.getStore());
    return turn();
  };
  bus.on('a', listener, { concurrency: 1 });
  for (const name of ['x', 'y', 'z']) tenant.run(name, () => bus.emit('a'));
  await bus.idle();
  tenant.disable();
  expect(seen).toEqual(['x', 'y', 'z']);
});

it('queued calls still run after the times option has removed the listener', async () => {
  const { bus } = watchedBus();
  const seen = [];
  bus.on('a', (n) => turn().then(() => seen.push(n)), { concurrency: 1, times: 2 });
  range(3).forEach((n) => bus.emit('a', n));
  await bus.idle();
  expect(seen).toEqual([0, 1]);
  expect(bus.listenerCount()).toBe(0);
});

it('queued calls still run after the listener unsubscribes', async () => {
  const { bus } = watchedBus();
  const seen = [];
  const unsubscribe = bus.on('a', (n) => turn().then(() => seen.push(n)), { concurrency: 1 });
  range(2).forEach((n) => bus.emit('a', n));
  unsubscribe();
  await bus.idle();
  expect(seen).toEqual([0, 1]);
  expect(bus.listenerCount()).toBe(0);
});

it("maxQueued limits one listener's backlog across all keys, without affecting other listeners", async () => {
  const { bus, failures } = watchedBus();
  const { listener, started, end } = manual();
  const other = jest.fn();
  bus.on('a', listener, { key: (n) => n % 2, maxQueued: 2 });
  bus.on('a', other);
  range(5).forEach((n) => bus.emit('a', n));
  expect(await rejection(bus.emitAsync('a', 5))).toBeInstanceOf(BufferOverflowError);
  await end(0);
  bus.emit('a', 6);
  await end(2);
  expect(started).toEqual([0, 1, 2, 6]);
  expect(other).toHaveBeenCalledTimes(7);
  expect(failures).toMatchObject([
    {
      event: { payload: 4 },
      error: { message: expect.stringMatching(/^listener cannot take "a": 2 events.*maxQueued/) },
    },
  ]);
});

it("maxQueued limits a listener's queue to 10,000 events by default", async () => {
  const { bus, failures } = watchedBus();
  bus.on('a', async () => {}, { concurrency: 1 });
  range(10_002).forEach((n) => bus.emit('a', n));
  await bus.idle();
  expect(failures.map(({ event }) => event.payload)).toEqual([10_001]);
}, 30_000);

it.each([
  ['throws', throwing(boom), 'boom'],
  [
    'returns an object',
    () => ({ secret: 1 }),
    'gave object for "a". It must return a string or a number',
  ],
  ['returns undefined', () => undefined, 'gave undefined'],
  ['returns null', () => null, 'gave null'],
  ['returns NaN', () => NaN, 'gave NaN'],
  ['returns a promise', () => Promise.reject(boom), 'gave a promise'],
])('an emit fails without calling the listener if the key function %s', async (_, key, message) => {
  const { bus, failures } = watchedBus();
  const listener = jest.fn();
  bus.on('a', listener, { key });
  bus.emit('a');
  await expect(bus.emitAsync('a')).rejects.toThrow(message);
  expect(failures).toHaveLength(1);
  expect(listener).not.toHaveBeenCalled();
});

it('a close() that times out reports each unfinished call once, and starts no queued call', async () => {
  jest.spyOn(console, 'warn').mockImplementation(() => {});
  const { bus, failures } = watchedBus();
  const { listener, started, end } = manual();
  bus.on('a', listener, { concurrency: 1 });
  range(3).forEach((n) => bus.emit('a', n));
  await bus.close({ timeout: 1 });
  await end(0);
  expect(started).toEqual([0]);
  expect(failures).toMatchObject(
    range(3).map((payload) => ({ error: { name: 'BusClosedError' }, event: { payload } })),
  );
});

describe('when an earlier listener emits a second event while handling the first', () => {
  function orderOf(options, emit) {
    const { bus } = watchedBus();
    const seen = [];
    bus.on('created', () => void bus[emit]('paid'));
    bus.on('paid', () => void bus[emit]('shipped'));
    const listener = (events) => void seen.push(...[events].flat().map(({ name }) => name));
    bus.on(['created', 'paid', 'shipped'], listener, { ...options, envelope: true });
    return { bus, seen };
  }
  const ALL = ['created', 'paid', 'shipped'];

  describe.each(['emit', 'emitAsync'])('and the events are sent with %s()', (emit) => {
    it.each([
      [{ key: () => 1 }, ALL],
      [{ concurrency: 4 }, ALL],
      [{ concurrency: 1, defer: true }, ALL],
      [{ batch: { size: 10, wait: 0 } }, ALL],
      [{ debounce: 0 }, ['shipped']],
    ])(
      'a later listener with %j still processes the events in emit order',
      async (options, expected) => {
        const { bus, seen } = orderOf(options, emit);
        await bus[emit]('created');
        await bus.idle();
        await bus[emit]('created');
        await bus.idle();
        expect(seen).toEqual([...expected, ...expected]);
      },
    );
  });

  it('a queued listener keeps emit order if the earlier listener is a stream subscriber', async () => {
    const { bus } = watchedBus();
    const seen = [];
    bus.observe('created').subscribe(() => bus.emit('paid', 'paid'));
    bus.on(['created', 'paid'], (step) => seen.push(step), { concurrency: 1 });
    bus.emit('created', 'created');
    await bus.idle();
    expect(seen).toEqual(['created', 'paid']);
  });

  it('an afterCommit listener keeps emit order', async () => {
    const { bus } = watchedBus();
    const seen = [];
    bus.on('created', () => bus.emit('paid', 'paid'), { afterCommit: true });
    bus.on(['created', 'paid'], (step) => seen.push(step), { concurrency: 1, afterCommit: true });
    await bus.transaction(() => bus.emitAsync('created', 'created'));
    await bus.idle();
    expect(seen).toEqual(['created', 'paid']);
  });

  it('a queued listener whose filter skips the first event handles the second event without blocking', async () => {
    const { bus } = watchedBus();
    bus.on('created', () => bus.emitAsync('paid', 'paid'));
    bus.on(['created', 'paid'], (step) => step, {
      key: () => 1,
      filter: (step) => step === 'paid',
    });
    expect(await bus.emitAsync('created', 'created')).toEqual([['paid']]);
  });
});

describe('committing a transaction', () => {
  it.each([
    ['emit', { concurrency: 1 }],
    ['emit', { concurrency: 1, defer: true }],
    ['emit', { debounce: 0, key: (n) => n }],
    ['emitAsync', { concurrency: 1, afterCommit: true }],
    ['emitAsync', { batch: { size: 3, wait: 0 } }],
    ['publish', { concurrency: 1 }],
  ])(
    'queues every %s() event despite maxQueued, for a listener with %j',
    async (method, options) => {
      const { bus, failures } = watchedBus();
      const seen = [];
      bus.on('a', (value) => turn().then(() => seen.push(value)), { ...options, maxQueued: 2 });
      await bus.transaction(() => Promise.all(range(20).map((n) => bus[method]('a', n))));
      await bus.idle();
      expect(failures).toEqual([]);
      expect(seen.flat()).toEqual(range(20));
    },
  );

  it('reports an overflow if the backlog was full before the commit', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', manual().listener, { concurrency: 1, maxQueued: 2 });
    await bus.transaction(() => range(5).forEach((n) => bus.emit('a', n)));
    await bus.transaction(() => [5, 6].forEach((n) => bus.emit('a', n)));
    expect(failures.map(({ event }) => event.payload)).toEqual([5, 6]);
  });
});

it("the bus does not call AsyncLocalStorage.run() while working through a listener's queue", async () => {
  const { bus } = watchedBus();
  const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
  bus.on('a', turn, { concurrency: 1 });
  await Promise.all(range(3).map(() => bus.emitAsync('a')));
  expect(run).not.toHaveBeenCalled();
});
