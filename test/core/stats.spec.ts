import { describe, expect, it } from '@jest/globals';
import { statsOf } from 'nestjs-typed-events/core';
import { keptConsole } from '../support/console.js';
import { manual } from '../support/flow.js';
import { never, range, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

keptConsole();
const boom = new Error('boom');

describe('statsOf()', () => {
  it('returns one entry with all counters at zero for an idle listener that has several subscriptions', () => {
    const { bus } = watchedBus();
    bus.on(['a', 'b.*'], never);
    bus.on('c', never);
    // A pending waitFor() gets no row.
    void bus.waitFor('a').catch(() => {});
    expect(statsOf(bus)).toEqual([{ handler: 'never', running: 0, waiting: 0, failed: 0 }]);
  });

  it.each([
    ['no options', {}, { running: 5, waiting: 0 }],
    ['the concurrency option', { concurrency: 2 }, { running: 2, waiting: 3 }],
    ['the batch option', { batch: { size: 2, wait: 60_000 } }, { running: 1, waiting: 3 }],
    ['a keyed debounce', { debounce: 60_000, key: (n) => n % 2 }, { running: 0, waiting: 2 }],
  ])(
    'counts running calls and waiting events for a listener with %s',
    async (_, options, counts) => {
      const { bus } = watchedBus();
      bus.on('a', manual().listener, options);
      for (const n of range(5)) bus.emit('a', n);
      await turn();
      expect(statsOf(bus)).toEqual([{ handler: 'listener', failed: 0, ...counts }]);
      await bus.close({ timeout: 1 });
    },
  );

  it('counts a retried call as waiting, not failed, until the last attempt', async () => {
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
  ])(
    'counts a failure for each emit(), emitAsync() and publish() when the listener %s',
    async (_, listener) => {
      const { bus } = watchedBus();
      const unsubscribe = bus.on('a', listener);
      bus.emit('a', 1);
      bus.emit('a', 2);
      await rejection(bus.emitAsync('a'));
      await bus.publish('a');
      await bus.idle();
      unsubscribe();
      expect(statsOf(bus)).toMatchObject([{ running: 0, waiting: 0, failed: 4 }]);
    },
  );

  it('counts one failure for each event dropped because maxQueued was exceeded or close() timed out', async () => {
    const { bus } = watchedBus();
    const { listener, end } = manual();
    bus.on('a', listener, { concurrency: 1, maxQueued: 1 });
    // One event runs, one is queued, and one overflows the queue.
    for (const n of range(3)) bus.emit('a', n);
    await bus.close({ timeout: 1 });
    await end(0);
    expect(statsOf(bus)).toEqual([{ handler: 'listener', running: 0, waiting: 0, failed: 3 }]);
  });

  it('throws when given a mock instead of a bus', () => {
    expect(() => statsOf({ emit() {} } as any)).toThrow('statsOf() needs a real bus');
  });
});
