import { describe, expect, it } from '@jest/globals';
import { BufferOverflowError, TypedEventBus } from 'nestjs-typed-events/core';
import { lastValueFrom, toArray } from 'rxjs';
import { collect, turn } from '../support/helpers.js';

const boom = new Error('boom');

describe.each([
  [
    'observe',
    (bus, selector, options) => lastValueFrom(bus.observe(selector, options).pipe(toArray())),
  ],
  ['iterate', (bus, selector, options) => collect(bus.iterate(selector, options))],
])('reading events with %s()', (_, read) => {
  it.each([
    [{ limit: 2 }, [1, 2]],
    [{ endOn: 'end' }, [1, 2, 3]],
    [{ endOn: 'n.2' }, [1, 2]],
    [{ endOn: 'end', filter: (n) => turn().then(() => n !== 2) }, [1, 3]],
    [{ limit: 1, match: 2, multiArgs: true }, [[2, 'x']]],
    [{ limit: 1, envelope: true }, [{ name: 'n.1', payload: 1, args: [1, 'x'] }]],
  ])('yields the selected events and unsubscribes with options %p', async (options, expected) => {
    const bus = new TypedEventBus();
    const values = read(bus, 'n.*', options);
    for (const n of [1, 2, 3]) bus.emit(`n.${n}`, n, 'x');
    bus.emit('end');
    bus.emit('n.4', 4);
    expect(await values).toEqual(expected);
    expect(bus.eventNames()).toEqual([]);
  });

  it('fails with the error of a rejectOn event', async () => {
    const bus = new TypedEventBus();
    const values = read(bus, 'a', { rejectOn: 'failed' });
    bus.emit('failed', boom);
    await expect(values).rejects.toBe(boom);
    expect(bus.eventNames()).toEqual([]);
  });

  it('fails with the abort reason when the signal aborts', async () => {
    const bus = new TypedEventBus();
    const controller = new AbortController();
    const values = read(bus, 'a', { signal: controller.signal });
    controller.abort(boom);
    await expect(values).rejects.toBe(boom);
    expect(bus.eventNames()).toEqual([]);
  });
});

describe('observe()', () => {
  it('adds a listener only while the Observable has a subscriber', () => {
    const bus = new TypedEventBus();
    const source = bus.observe('a', { limit: 2 });
    expect(bus.listenerCount()).toBe(0);
    const subscription = source.subscribe();
    expect(bus.listenerCount()).toBe(1);
    subscription.unsubscribe();
    expect(bus.listenerCount()).toBe(0);
  });

  it('delivers at most `limit` events when a subscriber emits from its callback', () => {
    const bus = new TypedEventBus();
    const seen = [];
    const source = bus.observe('a', { limit: 2 });
    // An earlier subscription must not affect the next subscriber.
    source.subscribe().unsubscribe();
    source.subscribe((n) => {
      seen.push(n);
      bus.emit('a', n + 1);
    });
    bus.emit('a', 1);
    expect(seen).toEqual([1, 2]);
    expect(bus.listenerCount()).toBe(0);
  });

  it.each([
    [{ timeout: 1 }, 'no option "timeout"'],
    [{ endOn: 1 }, '"endOn"'],
  ])('throws synchronously for the invalid options %j', (options: any, message) => {
    expect(() => new TypedEventBus().observe('a', options)).toThrow(message);
  });
});

describe('iterate()', () => {
  it('buffers events that are emitted before the first read', async () => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a');
    bus.emit('a', 1);
    expect(await events.next()).toEqual({ value: 1, done: false });
  });

  it('unsubscribes when a for-await loop breaks', async () => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a');
    bus.emit('a', 1);
    for await (const value of events) if (value === 1) break;
    expect(bus.listenerCount()).toBe(0);
  });

  it('resolves pending next() calls in order until return() ends the iterator', async () => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a');
    const reads = [events.next(), events.next(), events.next()];
    bus.emit('a', 1);
    bus.emit('a', 2);
    events.return();
    expect(await Promise.all(reads)).toMatchObject([
      { value: 1, done: false },
      { value: 2, done: false },
      { done: true },
    ]);
  });

  it.each([
    ['drop-oldest', [3, 4]],
    ['drop-newest', [1, 2]],
  ] as const)(
    'with overflow "%s", yields %j when four events arrive in a buffer of size two',
    async (overflow, expected) => {
      const bus = new TypedEventBus();
      const events = bus.iterate('a', { bufferSize: 2, overflow, limit: 4 });
      for (const n of [1, 2, 3, 4]) bus.emit('a', n);
      expect(await collect(events)).toEqual(expected);
    },
  );

  it('throws BufferOverflowError after yielding the default buffer of 10,000 events', async () => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a', { limit: 10_001 });
    for (let n = 0; n <= 10_000; n++) bus.emit('a', n);
    let last;
    const read = async () => {
      for await (last of events);
    };
    await expect(read()).rejects.toBeInstanceOf(BufferOverflowError);
    expect(last).toBe(9999);
    expect(bus.listenerCount()).toBe(0);
  }, 30_000);

  it('throws synchronously for an unknown overflow policy', () => {
    const bus: any = new TypedEventBus();
    expect(() => bus.iterate('a', { overflow: 'block' })).toThrow(/"overflow" .* "block"/);
  });
});
