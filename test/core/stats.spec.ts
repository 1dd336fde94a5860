import { describe, expect, it } from '@jest/globals';
import { statsOf } from 'nestjs-typed-events/core';
import { keptConsole } from '../support/console.js';
import { manual } from '../support/flow.js';
import { never, range, rejection, throwing, turn, watchedBus } from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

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

  it('counts a batch that waits for a retry as one waiting call', async () => {
    const { bus } = watchedBus();
    bus.on('a', throwing(boom), {
      batch: { size: 3, wait: 60_000 },
      retry: { attempts: 2, delay: 60_000 },
    });
    for (const n of range(3)) bus.emit('a', n);
    await turn();
    expect(statsOf(bus)).toMatchObject([{ running: 0, waiting: 1, failed: 0 }]);
    await bus.close();
  });

  it('counts each event of a batch once while the transport waits for the batch', async () => {
    const { transport } = fakeTransport();
    let inbox;
    const { bus } = watchedBus({
      transport: { open: (given) => ((inbox = given), transport.open()) },
    });
    bus.on('a', function save() {}, { batch: { size: 10, wait: 60_000 }, maxQueued: 1 });
    for (const n of range(4))
      void inbox.broadcast({ name: 'a', args: [n], id: `${n}`, attempt: 1 });
    await turn();
    expect(statsOf(bus)).toEqual([{ handler: 'save', running: 0, waiting: 4, failed: 0 }]);
    await bus.close();
  });

  it('returns no entry for a publish() that is still in progress', async () => {
    const { bus } = watchedBus();
    const published = bus.publish('a');
    expect(statsOf(bus)).toEqual([]);
    await published;
  });

  it('returns no entry for a transaction that close() stopped waiting for', async () => {
    const { bus, failures } = watchedBus();
    void bus.transaction(() => (bus.emit('a'), never()));
    await bus.close({ timeout: 1 });
    expect(failures).toMatchObject([{ handler: 'transaction()' }]);
    expect(statsOf(bus)).toEqual([]);
  });

  describe('after 10,000 differently named listeners have failed', () => {
    function busAtLimit() {
      const { bus } = watchedBus({ onError() {} });
      const failOnce = (name: string) => {
        const listener = Object.defineProperty(throwing(boom), 'name', { value: name });
        const unsubscribe = bus.on('a', listener);
        bus.emit('a', 1);
        unsubscribe();
      };
      for (const n of range(10_000)) failOnce(`listener${n}`);
      return { bus, failOnce };
    }

    it('stays at 10,000 rows when a listener with a new name fails', () => {
      const { bus, failOnce } = busAtLimit();
      failOnce('oneTooMany');
      expect(statsOf(bus).length).toBe(10_000);
    });

    it('still counts the failures of a listener that has an entry', () => {
      const { bus, failOnce } = busAtLimit();
      failOnce('listener0');
      expect(statsOf(bus).find(({ handler }) => handler === 'listener0')?.failed).toBe(2);
    });
  });

  it('throws when given a mock instead of a bus', () => {
    expect(() => statsOf({ emit() {} } as any)).toThrow('statsOf() needs a real bus');
  });
});
