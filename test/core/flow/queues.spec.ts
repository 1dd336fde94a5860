import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { BufferOverflowError } from 'nestjs-typed-events/core';
import { manual } from '../../support/flow.js';
import { range, rejection, throwing, turn, watchedBus } from '../../support/helpers.js';

const boom = new Error('boom');
afterEach(() => void jest.restoreAllMocks());

it('starts at once where a slot is free, and the rest in order, also after a failure', async () => {
  const [{ bus, failures }, { listener, started, end, fail }] = [watchedBus(), manual()];
  bus.on(['a', 'b.*'], listener, { concurrency: 2 });
  range(5).forEach((n) => bus.emit(n % 2 ? 'a' : 'b.c', n));
  expect(started).toEqual([0, 1]);
  await fail(1, boom);
  expect(started).toEqual([0, 1, 2]);
  for (const n of [2, 0, 3, 4]) await end(n);
  bus.emit('a', 5);
  expect([started, failures]).toMatchObject([range(6), [{ error: boom, event: { payload: 1 } }]]);
});

it('gives each key a queue of its own, which lasts while any of its calls runs', async () => {
  const [{ bus }, { listener, started, end }] = [watchedBus(), manual()];
  bus.on('a', listener, { key: (_, key) => key, concurrency: 2 });
  for (const [n, key] of ['x', 'x', 1, '1', '1'].entries()) bus.emit('a', n, key);
  await end(0);
  for (const n of [5, 6]) bus.emit('a', n, 'x');
  expect(started).toEqual(range(6));
  await end(1);
  expect(started).toEqual(range(7));
});

it('keeps a synchronous listener synchronous, and queues what it emits to itself', async () => {
  const [{ bus, failures }, steps] = [watchedBus(), []];
  bus.on(
    'a',
    (n) => {
      if (n === 1) bus.emit('a', 2);
      if (n === 3) throw boom;
      return steps.push(n);
    },
    { key: () => 0 },
  );
  expect([...bus.emitEach('a', 0)]).toEqual([1]);
  bus.emit('a', 3);
  bus.emit('a', 1);
  expect([steps, failures.length]).toEqual([[0, 1], 1]);
  await bus.idle();
  expect(steps).toEqual([0, 1, 2]);
});

it.each(['emitAsync', 'emitSerial'])(
  'makes %s wait for its turn, and gives it the outcome',
  async (method) => {
    const { bus, failures } = watchedBus();
    bus.on('a', (n) => turn().then(() => (n === 1 ? Promise.reject(boom) : n)), { concurrency: 1 });
    const outcomes = range(3).map((n) => bus[method]('a', n).catch((error) => error));
    expect([await Promise.all(outcomes), failures]).toEqual([[[0], boom, [2]], []]);
  },
);

it('runs each call in the context of its own emit', async () => {
  const [{ bus }, tenant, seen] = [watchedBus(), new AsyncLocalStorage(), []];
  bus.on('a', () => (seen.push(tenant.getStore()), turn()), { concurrency: 1 });
  for (const name of ['x', 'y', 'z']) tenant.run(name, () => bus.emit('a'));
  await bus.idle();
  tenant.disable();
  expect(seen).toEqual(['x', 'y', 'z']);
});

it('finishes what it has accepted after its times are used up, or it has unsubscribed', async () => {
  const [{ bus }, seen] = [watchedBus(), []];
  const listener = (n) => turn().then(() => seen.push(n));
  bus.on('a', listener, { concurrency: 1, times: 2 });
  const leave = bus.on('b', listener, { concurrency: 1 });
  range(3).forEach((n) => bus.emit('a', n));
  await bus.idle();
  range(2).forEach((n) => bus.emit('b', n));
  leave();
  await bus.idle();
  expect([seen, bus.listenerCount()]).toEqual([[0, 1, 0, 1], 0]);
});

it('refuses one more than maxQueued, over all keys and for that listener alone', async () => {
  const [{ bus, failures }, { listener, started, end }, other] = [
    watchedBus(),
    manual(),
    jest.fn(),
  ];
  bus.on('a', listener, { key: (n) => n % 2, maxQueued: 2 });
  bus.on('a', other);
  range(5).forEach((n) => bus.emit('a', n));
  expect(await rejection(bus.emitAsync('a', 5))).toBeInstanceOf(BufferOverflowError);
  await end(0);
  bus.emit('a', 6);
  await end(2);
  expect([started, other.mock.calls.length]).toEqual([[0, 1, 2, 6], 7]);
  expect(failures).toMatchObject([
    {
      event: { payload: 4 },
      error: { message: expect.stringMatching(/^listener cannot take "a": 2 events.*maxQueued/) },
    },
  ]);
});

it('lets 10,000 wait by default', async () => {
  const { bus, failures } = watchedBus();
  bus.on('a', async () => {}, { concurrency: 1 });
  range(10_002).forEach((n) => bus.emit('a', n));
  await bus.idle();
  expect(failures.map(({ event }) => event.payload)).toEqual([10_001]);
});

it.each([
  [throwing(boom), 'boom'],
  [() => ({ secret: 1 }), 'gave object for "a". It must return a string or a number'],
  [() => undefined, 'gave undefined'],
  [() => null, 'gave null'],
  [() => NaN, 'gave NaN'],
  [() => Promise.reject(boom), 'gave a promise'],
])('fails a call whose key is of no use (%#)', async (key, message) => {
  const [{ bus, failures }, listener] = [watchedBus(), jest.fn()];
  bus.on('a', listener, { key });
  bus.emit('a');
  await expect(bus.emitAsync('a')).rejects.toThrow(message);
  expect([failures.length, listener.mock.calls]).toEqual([1, []]);
});

it('reports what shutdown cannot finish once, and never starts it', async () => {
  jest.spyOn(console, 'warn').mockImplementation(() => {});
  const [{ bus, failures }, { listener, started, end }] = [watchedBus(), manual()];
  bus.on('a', listener, { concurrency: 1 });
  range(3).forEach((n) => bus.emit('a', n));
  await bus.close({ timeout: 1 });
  await end(0);
  expect([started, failures.map(({ error, event }) => [error.name, event.payload])]).toEqual([
    [0],
    range(3).map((n) => ['BusClosedError', n]),
  ]);
});

describe('the order of nested emits', () => {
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

  describe.each(['emit', 'emitAsync'])('with %s', (emit) => {
    it.each([
      [{ key: () => 1 }, ALL],
      [{ concurrency: 4 }, ALL],
      [{ concurrency: 1, defer: true }, ALL],
      [{ batch: { size: 10, wait: 0 } }, ALL],
      [{ debounce: 0 }, ['shipped']],
    ])('is kept for a listener with %j', async (options, expected) => {
      const { bus, seen } = orderOf(options, emit);
      await bus[emit]('created');
      await bus.idle();
      await bus[emit]('created');
      await bus.idle();
      expect(seen).toEqual([...expected, ...expected]);
    });
  });

  it('is kept when a stream subscriber emits the second event', async () => {
    const { bus } = watchedBus();
    const seen = [];
    bus.observe('created').subscribe(() => bus.emit('paid', 'paid'));
    bus.on(['created', 'paid'], (step) => seen.push(step), { concurrency: 1 });
    bus.emit('created', 'created');
    await bus.idle();
    expect(seen).toEqual(['created', 'paid']);
  });

  it('is kept among the calls that a commit releases', async () => {
    const { bus } = watchedBus();
    const seen = [];
    bus.on('created', () => bus.emit('paid', 'paid'), { afterCommit: true });
    bus.on(['created', 'paid'], (step) => seen.push(step), { concurrency: 1, afterCommit: true });
    await bus.transaction(() => bus.emitAsync('created', 'created'));
    await bus.idle();
    expect(seen).toEqual(['created', 'paid']);
  });

  it('lets the second event in when a filter skips the first', async () => {
    const { bus } = watchedBus();
    bus.on('created', () => bus.emitAsync('paid', 'paid'));
    bus.on(['created', 'paid'], (step) => step, {
      key: () => 1,
      filter: (step) => step === 'paid',
    });
    expect(await bus.emitAsync('created', 'created')).toEqual([['paid']]);
  });
});

describe('a commit', () => {
  it.each([
    ['emit', { concurrency: 1 }],
    ['emit', { concurrency: 1, defer: true }],
    ['emit', { debounce: 0, key: (n) => n }],
    ['emitAsync', { concurrency: 1, afterCommit: true }],
    ['emitAsync', { batch: { size: 3, wait: 0 } }],
    ['publish', { concurrency: 1 }],
  ])(
    'admits all the events of %s although they exceed maxQueued, with %j',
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

  it('overflows a backlog that was already full', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', manual().listener, { concurrency: 1, maxQueued: 2 });
    await bus.transaction(() => range(5).forEach((n) => bus.emit('a', n)));
    await bus.transaction(() => [5, 6].forEach((n) => bus.emit('a', n)));
    expect(failures.map(({ event }) => event.payload)).toEqual([5, 6]);
  });
});

it('uses no AsyncLocalStorage while a queue is busy', async () => {
  const { bus } = watchedBus();
  const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
  bus.on('a', turn, { concurrency: 1 });
  await Promise.all(range(3).map(() => bus.emitAsync('a')));
  expect(run).not.toHaveBeenCalled();
});
