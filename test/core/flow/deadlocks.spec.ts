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

/** Subscribes to the listener's promise beside returning it, as tracing libraries do. */
function tracingHook(next) {
  const result = next();
  Promise.resolve(result).then(turn, turn);
  return result;
}

describe.each([
  ['no around hook', undefined],
  ['an around hook that awaits', async (next) => await next()],
  ['an around hook that traces', tracingHook],
])('an awaited emit from a queued listener, with %s,', (_, around) => {
  const watchedBus = () => plainBus({ around });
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
      }
    },
  );

  it('rejects if it returns to its own queue through a plain listener and another queue', async () => {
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
  ])('rejects only the emit that closes the cycle if %s', async (_, options, emits) => {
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
    const later = async (promise) => await work(170).then(() => promise);
    bus.on('a', (n) => n && later(bus.emitAsync('a', 0)), { concurrency: 1 });
    await expect(bus.emitAsync('a', 1)).rejects.toThrow(EventCycleError);
  });

  it('waits behind a call that awaits another queue, which moves', async () => {
    const { bus } = watchedBus();
    bus.on('a', (_key, next) => (next ? bus.emitAsync('a', next) : work(250)), KEYED);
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
        await (title.includes('caught') ? turn() : work(250 * n));
        seen.push(n);
      },
      { concurrency: 1 },
    );
    await bus.emitAsync('a', 1);
    await bus.idle();
    expect([seen, failures]).toEqual([[1, 0], []]);
  });

  it('waits if it comes from background work that the listener does not await', async () => {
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
    'rejects in a listener with %j',
    async (options) => {
      const { bus } = watchedBus();
      bus.on('a', async (n) => n && (await bus.emitAsync('a', 0)), { concurrency: 1, ...options });
      await expect(bus.emitAsync('a', 1)).rejects.toThrow(EventCycleError);
    },
  );

  it('rejects if the awaiting call has timed out and still holds its slot', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', async (n) => n && (await bus.emitAsync('a', 0)), { concurrency: 1, timeout: 5 });
    bus.emit('a', 1);
    expect(await bus.emitAsync('a', 0)).toEqual([0]);
    expect(failures.map(({ error }) => error.name)).toEqual([
      'HandlerTimeoutError',
      'EventCycleError',
    ]);
  });

  it('rejects in a transaction', async () => {
    const { bus } = watchedBus();
    bus.on('a', (n) => n && bus.transaction(() => bus.emitAsync('a', 0)), { concurrency: 1 });
    await expect(bus.emitAsync('a', 1)).rejects.toThrow(EventCycleError);
  });

  it('is left waiting if it is only queued behind a deadlock', async () => {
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

  it('rejects for each of 500 keys that deadlock at once', async () => {
    const { bus } = watchedBus();
    bus.on('a', async (key, again) => again && (await bus.emitAsync('a', key)), KEYED);
    const errors = await Promise.all(
      range(500).map((key) => rejection(bus.emitAsync('a', key, 1))),
    );
    expect(errors.filter((error) => error instanceof EventCycleError)).toHaveLength(500);
  });

  it('waits in nested queues that form no cycle', async () => {
    const { bus } = watchedBus();
    const emitAll = (name, count) => Promise.all(range(count).map(() => bus.emitAsync(name)));
    bus.on('import', () => emitAll('file', 3), { concurrency: 1 });
    bus.on('file', () => emitAll('row', 2), { concurrency: 2 });
    bus.on('row', () => work(160).then(() => 1), { concurrency: 3 });
    expect((await bus.emitAsync('import')).flat(Infinity)).toHaveLength(6);
  });
});
