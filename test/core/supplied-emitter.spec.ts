import { EventEmitter } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import eventemitter2 from 'eventemitter2';
import { EventEmitter as EventEmitter3 } from 'eventemitter3';
import mitt from 'mitt';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { z } from 'zod';
import { throwing, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');

describe.each<[string, () => any]>([
  ['node:events', () => new EventEmitter()],
  ['EventEmitter2', () => new eventemitter2.EventEmitter2()],
  ['EventEmitter2 with wildcards', () => new eventemitter2.EventEmitter2({ wildcard: true })],
  ['eventemitter3', () => new EventEmitter3()],
  ['mitt', () => mitt()],
])('%s', (_, create) => {
  const countOn = (emitter, name) =>
    emitter.listenerCount?.(name) ?? emitter.all.get(name)?.length ?? 0;

  it.each(['emit', 'emitAsync', 'emitSerial', 'emitEach', 'publish'])(
    'hears %s once',
    async (method) => {
      const emitter = create();
      const bus = new TypedEventBus({ emitter });
      const [inside, outside] = [jest.fn(), jest.fn()];
      bus.on('a', inside);
      emitter.on('a', outside);
      for (const args of [[], [1], [2, 3]]) {
        const result = await bus[method]('a', ...args);
        if (method === 'emitEach') Array.from(result);
      }
      expect(inside.mock.calls).toEqual([[], [1], [2, 3]]);
      expect(outside.mock.calls.map(([first]) => first)).toEqual([undefined, 1, 2]);
    },
  );

  it('is heard by listeners, patterns, waits and memory, with one listener per name', async () => {
    const emitter = create();
    const { emit } = emitter;
    const bus = new TypedEventBus({ emitter, retain: ['kept'] });
    const [listener, pattern] = [jest.fn(), jest.fn()];
    bus.on('a', listener);
    bus.on('**', pattern);
    const wait = bus.waitFor('a');
    expect(countOn(emitter, 'a')).toBe(1);
    emitter.emit('a', 1);
    emitter.emit('kept', 2);
    expect([listener.mock.calls, pattern.mock.calls]).toEqual([[[1]], [[1], [2]]]);
    expect([await wait, await bus.waitFor('kept'), emitter.emit]).toEqual([1, 2, emit]);
  });

  it.each(['bus', 'emitter'])('delivers nested emits once each, starting on the %s', (start) => {
    const emitter = create();
    const bus = new TypedEventBus({ emitter });
    const heard = { bus: [], emitter: [] };
    emitter.on('a', (n) => {
      heard.emitter.push(n);
      if (n === 1) emitter.emit('a', 2);
      if (n === 2) bus.emit('a', 3);
    });
    bus.on('a', (n) => {
      heard.bus.push(n);
      if (n === 3) emitter.emit('a', 4);
      if (n === 4) bus.emit('a', 5);
    });
    ({ bus, emitter })[start].emit('a', 1);
    expect([heard.bus.sort(), heard.emitter.sort()]).toEqual(Array(2).fill([1, 2, 3, 4, 5]));
  });

  it('is heard when it starts to be listened to in the middle of a forward', () => {
    const emitter = create();
    const bus = new TypedEventBus({ emitter });
    const late = jest.fn();
    let isFirst = true;
    emitter.on('a', (value) => {
      if (!isFirst) return;
      isFirst = false;
      bus.on('a', late);
      emitter.emit('a', value);
    });
    bus.emit('a', 1);
    expect(late.mock.calls).toEqual([[1]]);
  });

  it('loses only the listeners of the bus when that closes, and joins two buses', async () => {
    const emitter = create();
    const [first, second] = [
      new TypedEventBus({ emitter, retain: 'a' }),
      new TypedEventBus({ emitter }),
    ];
    const listener = jest.fn();
    for (const target of [first, second, emitter]) target.on('a', listener);
    first.emit('a', 1);
    expect(listener).toHaveBeenCalledTimes(3);
    await first.close();
    expect(countOn(emitter, 'a')).toBe(2);
    second.removeAllListeners();
    expect(countOn(emitter, 'a')).toBe(1);
    expect([second.emit('a'), second.emit('b')]).toEqual([true, false]);
  });

  it('keeps its own rule for its own listeners, and leaves the bus its rule', () => {
    const emitter = create();
    const { bus, failures } = watchedBus({ emitter });
    bus.on('a', throwing('inside'));
    emitter.emit('a');
    emitter.on('a', throwing(boom));
    expect(() => bus.emit('a')).toThrow(boom);
    expect(failures.map(({ error }) => error)).toEqual(['inside', 'inside']);
  });

  it('throws an error event only if neither side hears it', () => {
    const emitter = create();
    const bus = new TypedEventBus({ emitter });
    expect(() => bus.emit('error', boom)).toThrow(boom);
    const stop = bus.on('**', () => {});
    expect(bus.emit('error', boom)).toBe(true);
    stop();
    bus.waitFor('error', { match: { code: 'other' } });
    expect(() => emitter.emit('error', boom)).toThrow(boom);
    emitter.on('error', () => {});
    expect(bus.emit('error', boom)).toBe(true);
  });

  it('has its direct emits validated', () => {
    const emitter = create();
    const bus = new TypedEventBus({ emitter, schemas: { n: z.string().transform(Number) } });
    const listener = jest.fn();
    bus.on('n', listener);
    emitter.emit('n', '1');
    bus.emit('n', '2');
    expect(() => emitter.emit('n', 3)).toThrow('fails its schema');
    expect(listener.mock.calls).toEqual([[1], [2]]);
  });
});

it.each([
  [{ emit() {}, on() {} }, 'has no off() or removeListener()'],
  [new EventTarget(), 'has no emit(), no on() or addListener()'],
  [EventEmitter, 'an instance, not the class'],
  [null, 'is null'],
])('refuses what is not an emitter (%#)', (emitter: any, message) => {
  expect(() => new TypedEventBus({ emitter })).toThrow(message);
});
