import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { BufferOverflowError, EventCycleError } from 'nestjs-typed-events/core';
import { manual, useFakeTime } from '../../support/flow.js';
import {
  never,
  range,
  rejection,
  throwing,
  turn,
  watchedBus,
  work,
} from '../../support/helpers.js';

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

describe('an awaited emit from a queued listener', () => {
  const KEYED = { key: (key) => key };

  it.each(['emitAsync', 'emitSerial', 'emitEach'])(
    'rejects if it is for its own queue: %s',
    async (method) => {
      const { bus } = watchedBus();
      const again = () =>
        method === 'emitEach' ? Promise.all(bus.emitEach('a', 0)) : bus[method]('a', 0);
      bus.on('a', async (n) => (n ? turn().then(again) : 'done'), { concurrency: 1 });
      for (const _ of [1, 2]) {
        const error = await rejection(bus.emitAsync('a', 1));
        expect([error instanceof EventCycleError, error.message]).toEqual([
          true,
          expect.stringMatching(/"a" would wait for ever.*emit\(\)/),
        ]);
        expect(await bus.emitAsync('a', 0)).toEqual(['done']);
        await work(120);
      }
    },
  );

  it('rejects if it gets there through a plain listener and another queue', async () => {
    const { bus } = watchedBus();
    bus.on('a', async (again) => again && bus.emitAsync('b'), { concurrency: 1 });
    bus.on('b', () => bus.emitAsync('c'));
    bus.on('c', () => bus.emitAsync('a'), { concurrency: 1 });
    await expect(bus.emitAsync('a', true)).rejects.toThrow(EventCycleError);
  });

  it.each([
    [
      'two keys await each other',
      KEYED,
      [
        ['x', 'y'],
        ['y', 'x'],
      ],
    ],
    [
      'every slot awaits the queue',
      { concurrency: 2 },
      [
        ['x', 'y'],
        ['y', 'x'],
      ],
    ],
  ])('rejects the last one if %s', async (_, options, emits) => {
    const { bus } = watchedBus();
    bus.on('a', (_key, next) => next && turn().then(() => bus.emitAsync('a', next)), options);
    const outcomes = await Promise.allSettled(emits.map((args) => bus.emitAsync('a', ...args)));
    expect(outcomes).toMatchObject([
      { status: 'fulfilled' },
      { reason: expect.any(EventCycleError) },
    ]);
  });

  it('rejects if it is awaited only later', async () => {
    const { bus } = watchedBus();
    const later = async (promise) => await work(70).then(() => promise);
    bus.on('a', (n) => n && later(bus.emitAsync('a', 0)), { concurrency: 1 });
    await expect(bus.emitAsync('a', 1)).rejects.toThrow(EventCycleError);
  });

  it('waits behind a call that awaits another queue, which moves', async () => {
    const { bus } = watchedBus();
    bus.on('a', (_key, next) => (next ? bus.emitAsync('a', next) : work(90)), KEYED);
    await expect(
      Promise.all([['z'], ['y', 'z'], ['x', 'y']].map((args) => bus.emitAsync('a', ...args))),
    ).resolves.toHaveLength(3);
  });

  it('waits if another slot will come free', async () => {
    const { bus } = watchedBus();
    bus.on('a', (n) => (n === 1 ? bus.emitAsync('a', 0) : turn().then(() => n)), {
      concurrency: 2,
    });
    bus.emit('a', 2);
    expect(await bus.emitAsync('a', 1)).toEqual([[0]]);
  });

  it.each([
    ['nobody awaits it', (bus) => void bus.emitAsync('a', 0)],
    ['it is only caught', (bus) => void bus.emitAsync('a', 0).catch(throwing(boom))],
    ['it comes from a plain emit', (bus) => bus.emit('relay')],
    ['it comes from a publish', (bus) => bus.publish('relay')],
    ['it comes after a commit', (bus) => bus.transaction(() => bus.emitAsync('relay'))],
  ])('waits if %s', async (title, send) => {
    const [{ bus, failures }, seen] = [watchedBus(), []];
    bus.on('relay', async () => await bus.emitAsync('a', 0), { afterCommit: true });
    bus.on(
      'a',
      async (n) => {
        if (n) await send(bus);
        await (title.includes('caught') ? turn() : work(70 * n));
        seen.push(n);
      },
      { concurrency: 1 },
    );
    await bus.emitAsync('a', 1);
    await bus.idle();
    expect([seen, failures]).toEqual([[1, 0], []]);
  });

  it('needs its AsyncLocalStorage only while such a listener runs', async () => {
    const [{ bus }, { listener, end }] = [watchedBus(), manual()];
    const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
    const disable = jest.spyOn(AsyncLocalStorage.prototype, 'disable');
    const isOff = () => disable.mock.contexts.includes(run.mock.contexts[0]);
    bus.on('a', listener, KEYED);
    for (const n of [1, 2]) bus.emit('a', n);
    await end(1);
    await work(120);
    expect(isOff()).toBe(false);
    await end(2);
    while (!isOff()) await work(20);
  });
});

describe('a queue that stands still', () => {
  const advance = useFakeTime();

  it('is named once, 30 s after it last moved', async () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const [{ bus }, { listener, end }] = [watchedBus(), manual()];
    bus.on('a', listener, { key: (_, key) => key });
    bus.emit('a', 'alone', 'secret 1');
    range(3).forEach((n) => bus.emit('a', n, 'secret 2'));
    await advance(20_000);
    await end(0);
    await advance(10_000);
    for (const n of [3, 4]) bus.emit('a', n, 'secret 3');
    bus.emit('a', 5, 'secret 2');
    await advance(19_999);
    expect(warn).not.toHaveBeenCalled();
    await advance(1);
    expect(warn.mock.calls).toEqual([
      [expect.stringMatching(/^A queue of listener has not moved for 30 s.*"a".*timeout/)],
    ]);
    await advance(100_000);
    expect([warn.mock.calls.length, warn.mock.calls[0][0]]).toEqual([
      1,
      expect.not.stringContaining('secret'),
    ]);
  });

  it('is not named once shutdown has given it up', async () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const { bus } = watchedBus();
    bus.on('a', never, { concurrency: 1 });
    range(2).forEach((n) => bus.emit('a', n));
    await bus.close({ timeout: 1 });
    await advance(60_000);
    expect(warn.mock.calls.join()).not.toContain('has not moved');
  });

  it('leaves no timer once it is empty', async () => {
    const [{ bus }, { listener, end }] = [watchedBus(), manual()];
    bus.on('a', listener, { concurrency: 1 });
    range(3).forEach((n) => bus.emit('a', n));
    await end(0);
    expect(jest.getTimerCount()).toBe(1);
    await end(1);
    expect(jest.getTimerCount()).toBe(0);
  });
});
