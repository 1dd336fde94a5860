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
])('%s', (_, read) => {
  it.each([
    [{ limit: 2 }, [1, 2]],
    [{ endOn: 'end' }, [1, 2, 3]],
    [{ endOn: 'n.2' }, [1, 2]],
    [{ endOn: 'end', filter: (n) => turn().then(() => n !== 2) }, [1, 3]],
    [{ limit: 1, match: 2, multiArgs: true }, [[2, 'x']]],
    [{ limit: 1, envelope: true }, [{ name: 'n.1', payload: 1, args: [1, 'x'] }]],
  ])('takes %p', async (options, expected) => {
    const bus = new TypedEventBus();
    const values = read(bus, 'n.*', options);
    for (const n of [1, 2, 3]) bus.emit(`n.${n}`, n, 'x');
    bus.emit('end');
    bus.emit('n.4', 4);
    expect([await values, bus.eventNames()]).toEqual([expected, []]);
  });

  it('fails on rejectOn and on abort', async () => {
    const bus = new TypedEventBus();
    const controller = new AbortController();
    const streams = [
      read(bus, 'a', { rejectOn: 'failed' }),
      read(bus, 'a', { signal: controller.signal }),
    ];
    bus.emit('failed', boom);
    controller.abort(boom);
    expect(await Promise.allSettled(streams)).toEqual(
      Array(2).fill({ status: 'rejected', reason: boom }),
    );
    expect(bus.eventNames()).toEqual([]);
  });
});

it('observe subscribes for each subscriber, and keeps to its limit under re-entrant emits', () => {
  const bus = new TypedEventBus();
  const seen = [];
  const source = bus.observe('a', { limit: 2 });
  expect(bus.listenerCount()).toBe(0);
  source.subscribe().unsubscribe();
  source.subscribe((n) => seen.push(n) && bus.emit('a', n + 1));
  bus.emit('a', 1);
  expect([seen, bus.listenerCount()]).toEqual([[1, 2], 0]);
});

describe('iterate', () => {
  it('subscribes at once, and unsubscribes when the loop is left', async () => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a');
    bus.emit('a', 1);
    for await (const value of events) if (value === 1) break;
    expect(bus.listenerCount()).toBe(0);
  });

  it('serves reads that were made ahead in order, and ends them on return', async () => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a');
    const reads = [events.next(), events.next(), events.next()];
    bus.emit('a', 1);
    bus.emit('a', 2);
    events.return();
    expect((await Promise.all(reads)).map(({ value, done }) => done || value)).toEqual([
      1,
      2,
      true,
    ]);
  });

  it.each([
    ['drop-oldest', [3, 4]],
    ['drop-newest', [1, 2]],
  ] as const)('overflow: %s', async (overflow, expected) => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a', { bufferSize: 2, overflow, limit: 4 });
    for (const n of [1, 2, 3, 4]) bus.emit('a', n);
    expect(await collect(events)).toEqual(expected);
  });

  it('by default gives the 10,000 that it holds, and then throws', async () => {
    const bus = new TypedEventBus();
    const events = bus.iterate('a', { limit: 10_001 });
    for (let n = 0; n <= 10_000; n++) bus.emit('a', n);
    let last;
    const read = async () => {
      for await (last of events);
    };
    await expect(read()).rejects.toBeInstanceOf(BufferOverflowError);
    expect([last, bus.listenerCount()]).toEqual([9999, 0]);
  });

  it('refuses bad options at the call', () => {
    const bus: any = new TypedEventBus();
    expect(() => bus.iterate('a', { overflow: 'block' })).toThrow(/"overflow" .* "block"/);
    expect(() => bus.observe('a', { timeout: 1 })).toThrow('no option "timeout"');
    expect(() => bus.observe('a', { endOn: 1 })).toThrow('"endOn"');
  });
});
