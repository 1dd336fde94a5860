import { describe, expect, it } from '@jest/globals';
import { EventCycleError } from 'nestjs-typed-events/core';
import {
  range,
  rejection,
  throwing,
  turn,
  watchedBus as plainBus,
  work,
} from '../../support/helpers.js';

const boom = new Error('boom');

/** An around hook that also calls then() on the listener's promise, as tracing libraries do. */
function tracingHook(next) {
  const result = next();
  Promise.resolve(result).then(turn, turn);
  return result;
}

describe.each([
  ['no around hook', undefined],
  ['an around hook that awaits', async (next) => await next()],
  ['an around hook that traces', tracingHook],
])('deadlock detection for concurrency-limited listeners (%s)', (_, around) => {
  const watchedBus = () => plainBus({ around });
  const KEYED = { key: (key) => key };

  it.each(['emitAsync', 'emitSerial', 'emitEach'])(
    "rejects %s() when the listener awaits an event that is queued behind the listener's current call",
    async (method) => {
      const { bus } = watchedBus();
      const again = () =>
        method === 'emitEach' ? Promise.all(bus.emitEach('a', 0)) : bus[method]('a', 0);
      bus.on('a', async (n) => (n ? turn().then(again) : 'done'), { concurrency: 1 });
      for (const _ of [1, 2]) {
        const error = await rejection(bus.emitAsync('a', 1));
        expect(error).toBeInstanceOf(EventCycleError);
        expect(error.message).toMatch(/"a" would wait for ever.*emit\(\)/);
        expect(await bus.emitAsync('a', 0)).toEqual(['done']);
      }
    },
  );

  it('rejects an emit that deadlocks by way of an unqueued listener and a second queued listener', async () => {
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
  ])('rejects only the emit that closes the wait cycle when %s', async (_, options, emits) => {
    const { bus } = watchedBus();
    bus.on('a', (_key, next) => next && turn().then(() => bus.emitAsync('a', next)), options);
    const outcomes = await Promise.allSettled(emits.map((args) => bus.emitAsync('a', ...args)));
    expect(outcomes).toMatchObject([
      { status: 'fulfilled' },
      { reason: expect.any(EventCycleError) },
    ]);
  });

  it('rejects a deadlocked emitAsync() that the listener awaits only after a delay', async () => {
    const { bus } = watchedBus();
    const later = async (promise) => await work(170).then(() => promise);
    bus.on('a', (n) => n && later(bus.emitAsync('a', 0)), { concurrency: 1 });
    await expect(bus.emitAsync('a', 1)).rejects.toThrow(EventCycleError);
  });

  it('allows calls with different keys to await each other as long as they form no cycle', async () => {
    const { bus } = watchedBus();
    bus.on('a', (_key, next) => (next ? bus.emitAsync('a', next) : work(250)), KEYED);
    await expect(
      Promise.all([['z'], ['y', 'z'], ['x', 'y']].map((args) => bus.emitAsync('a', ...args))),
    ).resolves.toHaveLength(3);
  });

  it('allows a listener to await emitAsync() of its own event when another running call will free a concurrency slot', async () => {
    const { bus } = watchedBus();
    bus.on('a', (n) => (n === 1 ? bus.emitAsync('a', 0) : turn().then(() => n)), {
      concurrency: 2,
    });
    bus.emit('a', 2);
    expect(await bus.emitAsync('a', 1)).toEqual([[0]]);
  });

  it.each([
    ['is not awaited', (bus) => void bus.emitAsync('a', 0)],
    ['is caught but not awaited', (bus) => void bus.emitAsync('a', 0).catch(throwing(boom))],
    ['is reached through emit()', (bus) => bus.emit('relay')],
    ['is reached through publish()', (bus) => bus.publish('relay')],
    ['runs after a commit', (bus) => bus.transaction(() => bus.emitAsync('relay'))],
  ])('allows a listener to trigger itself through an emitAsync() that %s', async (title, send) => {
    const { bus, failures } = watchedBus();
    const seen = [];
    bus.on('relay', async () => await bus.emitAsync('a', 0), { afterCommit: true });
    bus.on(
      'a',
      async (n) => {
        if (n) await send(bus);
        await (title.includes('caught') ? turn() : work(250 * n));
        seen.push(n);
      },
      { concurrency: 1 },
    );
    await bus.emitAsync('a', 1);
    await bus.idle();
    expect(seen).toEqual([1, 0]);
    expect(failures).toEqual([]);
  });

  it('allows emitAsync() from background work that the listener does not await', async () => {
    const { bus, failures } = watchedBus();
    const seen = [];
    let background;
    const pay = async () => await bus.emitAsync('a', 'paid');
    const listener = async (step) => {
      if (step === 'created') background = turn().then(pay);
      await work(step === 'created' ? 300 : 0);
      seen.push(step);
    };
    bus.on('a', listener, { concurrency: 1 });
    await bus.emitAsync('a', 'created');
    await background;
    expect({ seen, failures }).toEqual({ seen: ['created', 'paid'], failures: [] });
  });

  it.each([{ timeout: 5000 }, { retry: { attempts: 2, delay: 0 }, timeout: 5000 }])(
    'rejects a deadlocked emitAsync() in a listener with %j',
    async (options) => {
      const { bus } = watchedBus();
      bus.on('a', async (n) => n && (await bus.emitAsync('a', 0)), { concurrency: 1, ...options });
      await expect(bus.emitAsync('a', 1)).rejects.toThrow(EventCycleError);
    },
  );

  it('rejects a deadlocked emitAsync() in a call that has timed out but still occupies the concurrency slot', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', async (n) => n && (await bus.emitAsync('a', 0)), { concurrency: 1, timeout: 5 });
    bus.emit('a', 1);
    expect(await bus.emitAsync('a', 0)).toEqual([0]);
    expect(failures.map(({ error }) => error.name)).toEqual([
      'HandlerTimeoutError',
      'EventCycleError',
    ]);
  });

  it('rejects a deadlocked emitAsync() inside transaction()', async () => {
    const { bus } = watchedBus();
    bus.on('a', (n) => n && bus.transaction(() => bus.emitAsync('a', 0)), { concurrency: 1 });
    await expect(bus.emitAsync('a', 1)).rejects.toThrow(EventCycleError);
  });

  it('does not reject an emitAsync() that is merely queued behind a deadlock', async () => {
    const { bus } = watchedBus();
    bus.on('inner', async (n) => (n ? await bus.emitAsync('inner', 0) : 'done'), {
      concurrency: 1,
    });
    bus.on('outer', () => bus.emitAsync('inner', 0), { concurrency: 1 });
    const deadlocked = rejection(bus.emitAsync('inner', 1));
    const behind = range(2).map(() => bus.emitAsync('outer'));
    expect(await deadlocked).toBeInstanceOf(EventCycleError);
    expect(await Promise.all(behind)).toEqual([[['done']], [['done']]]);
  });

  it('rejects emitAsync() for each of 500 keys that deadlock at once', async () => {
    const { bus } = watchedBus();
    bus.on('a', async (key, again) => again && (await bus.emitAsync('a', key)), KEYED);
    const errors = await Promise.all(
      range(500).map((key) => rejection(bus.emitAsync('a', key, 1))),
    );
    expect(errors.filter((error) => error instanceof EventCycleError)).toHaveLength(500);
  });

  it('allows a queued listener to await another queued listener when there is no cycle', async () => {
    const { bus } = watchedBus();
    const emitAll = (name, count) => Promise.all(range(count).map(() => bus.emitAsync(name)));
    bus.on('import', () => emitAll('file', 3), { concurrency: 1 });
    bus.on('file', () => emitAll('row', 2), { concurrency: 2 });
    bus.on('row', () => work(160).then(() => 1), { concurrency: 3 });
    expect((await bus.emitAsync('import')).flat(Infinity)).toHaveLength(6);
  });
});
