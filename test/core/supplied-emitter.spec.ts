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
])('a bus whose emitter option is %s', (_, create) => {
  const countOn = (emitter, name) =>
    emitter.listenerCount?.(name) ?? emitter.all.get(name)?.length ?? 0;

  it.each(['emit', 'emitAsync', 'emitSerial', 'emitEach', 'publish'])(
    'delivers each %s() once to bus listeners and once to emitter listeners',
    async (method) => {
      const emitter = create();
      const bus = new TypedEventBus({ emitter });
      const inside = jest.fn();
      const outside = jest.fn();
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

  it('delivers an event from emitter.emit() to bus listeners, wildcard listeners and waitFor(), and retains the event', async () => {
    const emitter = create();
    const bus = new TypedEventBus({ emitter, retain: ['kept'] });
    const listener = jest.fn();
    const wildcardListener = jest.fn();
    bus.on('a', listener);
    bus.on('**', wildcardListener);
    const wait = bus.waitFor('a');
    emitter.emit('a', 1);
    emitter.emit('kept', 2);
    expect(listener.mock.calls).toEqual([[1]]);
    expect(wildcardListener.mock.calls).toEqual([[1], [2]]);
    expect(await wait).toBe(1);
    expect(await bus.waitFor('kept')).toBe(2);
  });

  it('subscribes to the emitter once per event name, without patching emitter.emit', () => {
    const emitter = create();
    const originalEmit = emitter.emit;
    const bus = new TypedEventBus({ emitter, retain: ['kept'] });
    bus.on('a', () => {});
    bus.on('**', () => {});
    bus.waitFor('a');
    expect(countOn(emitter, 'a')).toBe(1);
    emitter.emit('a', 1);
    expect(emitter.emit).toBe(originalEmit);
  });

  it.each(['bus', 'emitter'])(
    'delivers each nested emit exactly once when the outermost emit() is called on the %s',
    (start) => {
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
      expect(heard.bus.sort()).toEqual([1, 2, 3, 4, 5]);
      expect(heard.emitter.sort()).toEqual([1, 2, 3, 4, 5]);
    },
  );

  it('passes a nested emitter.emit() to a bus listener that was added during bus.emit()', () => {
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

  it('delivers emit() to a second bus that shares the emitter', () => {
    const emitter = create();
    const first = new TypedEventBus({ emitter, retain: 'a' });
    const second = new TypedEventBus({ emitter });
    const heard = [];
    first.on('a', () => heard.push('first bus'));
    second.on('a', () => heard.push('second bus'));
    emitter.on('a', () => heard.push('emitter'));
    first.emit('a', 1);
    expect(heard.sort()).toEqual(['emitter', 'first bus', 'second bus']);
  });

  it("leaves the emitter's other listeners in place on close() and removeAllListeners()", async () => {
    const emitter = create();
    const first = new TypedEventBus({ emitter, retain: 'a' });
    const second = new TypedEventBus({ emitter });
    for (const target of [first, second, emitter]) target.on('a', () => {});
    await first.close();
    expect(countOn(emitter, 'a')).toBe(2);
    second.removeAllListeners();
    expect(countOn(emitter, 'a')).toBe(1);
    expect(second.emit('a')).toBe(true);
    expect(second.emit('b')).toBe(false);
  });

  it("reports a bus listener's error to onError during emitter.emit()", () => {
    const emitter = create();
    const { bus, failures } = watchedBus({ emitter });
    bus.on('a', throwing('inside'));
    emitter.emit('a');
    expect(failures.map(({ error }) => error)).toEqual(['inside']);
  });

  it("throws an emitter listener's error from bus.emit(), bypassing onError", () => {
    const emitter = create();
    const { bus, failures } = watchedBus({ emitter });
    bus.on('a', throwing('inside'));
    emitter.on('a', throwing(boom));
    expect(() => bus.emit('a')).toThrow(boom);
    expect(failures.map(({ error }) => error)).toEqual(['inside']);
  });

  it('throws an "error" event only if neither the bus nor the emitter handles the event', () => {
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

  it('validates emitter.emit() against the schemas of the bus', () => {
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
  ['an object without off()', { emit() {}, on() {} }, 'has no off() or removeListener()'],
  ['an EventTarget', new EventTarget(), 'has no emit(), no on() or addListener()'],
  ['the EventEmitter class', EventEmitter, 'an instance, not the class'],
  ['null', null, 'is null'],
])('new TypedEventBus() throws if the emitter option is %s', (_, emitter: any, message) => {
  expect(() => new TypedEventBus({ emitter })).toThrow(message);
});
