import { expect, it } from '@jest/globals';
import { statsOf } from 'nestjs-typed-events/core';
import { keptConsole } from '../support/console.js';
import { manual } from '../support/flow.js';
import { never, range, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

keptConsole();
const boom = new Error('boom');

it('statsOf() gives an idle listener one row of zeros, however often it is subscribed', () => {
  const { bus } = watchedBus();
  bus.on(['a', 'b.*'], never);
  bus.on('c', never);
  void bus.waitFor('a').catch(() => {});
  expect(statsOf(bus)).toEqual([{ handler: 'never', running: 0, waiting: 0, failed: 0 }]);
});

it.each([
  [{}, { running: 5, waiting: 0 }],
  [{ concurrency: 2 }, { running: 2, waiting: 3 }],
  [{ batch: { size: 2, wait: 60_000 } }, { running: 1, waiting: 3 }],
  [
    { debounce: 60_000, key: (n) => n % 2 },
    { running: 0, waiting: 2 },
  ],
])('statsOf() counts the running calls and the waiting events with %j', async (options, counts) => {
  const { bus } = watchedBus();
  bus.on('a', manual().listener, options);
  range(5).forEach((n) => bus.emit('a', n));
  await turn();
  expect(statsOf(bus)).toEqual([{ handler: 'listener', failed: 0, ...counts }]);
  await bus.close({ timeout: 1 });
});

it('statsOf() counts a call as waiting between attempts, and as failed after the last', async () => {
  const { bus } = watchedBus();
  bus.on('a', throwing(boom), { retry: { attempts: 3, delay: 60_000 } });
  bus.emit('a');
  expect(statsOf(bus)).toMatchObject([{ running: 0, waiting: 1, failed: 0 }]);
  await bus.close();
  expect(statsOf(bus)).toMatchObject([{ running: 0, waiting: 0, failed: 1 }]);
});

it.each([
  ['throws', throwing(boom)],
  ['rejects', () => Promise.reject(boom)],
])('statsOf() counts each failure of a listener that %s, whoever got it', async (_, listener) => {
  const { bus } = watchedBus();
  const unsubscribe = bus.on('a', listener);
  bus.emit('a', 1);
  bus.emit('a', 2);
  await rejection(bus.emitAsync('a'));
  await bus.publish('a');
  await bus.idle();
  unsubscribe();
  expect(statsOf(bus)).toMatchObject([{ running: 0, waiting: 0, failed: 4 }]);
});

it('statsOf() counts an overflow, and each call that shutdown gives up, once', async () => {
  const { bus } = watchedBus();
  const { listener, end } = manual();
  bus.on('a', listener, { concurrency: 1, maxQueued: 1 });
  range(3).forEach((n) => bus.emit('a', n));
  await bus.close({ timeout: 1 });
  await end(0);
  expect(statsOf(bus)).toEqual([{ handler: 'listener', running: 0, waiting: 0, failed: 3 }]);
});

it('statsOf() refuses a mock', () => {
  expect(() => statsOf({ emit() {} } as any)).toThrow('statsOf() needs a real bus');
});
