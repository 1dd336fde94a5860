import { AsyncLocalStorage } from 'node:async_hooks';
import { inspect } from 'node:util';
import { describe, expect, it, jest } from '@jest/globals';
import { InvalidEventError, TypedEventBus } from 'nestjs-typed-events/core';
import * as v from 'valibot';
import { z } from 'zod';
import { rejection, throwing, turn, watchedBus } from '../support/helpers.js';

describe.each([
  [
    'zod',
    z.object({ items: z.array(z.object({ n: z.number().transform((n) => n * 2) })) }),
    z.string().refine(async () => true),
  ],
  [
    'valibot',
    v.object({
      items: v.array(
        v.object({
          n: v.pipe(
            v.number(),
            v.transform((n) => n * 2),
          ),
        }),
      ),
    }),
    v.pipeAsync(
      v.string(),
      v.checkAsync(async () => true),
    ),
  ],
])('schemas with %s', (_, cart, slow) => {
  it('gives listeners, waits and memory the payload, parsed once', async () => {
    const bus = new TypedEventBus({ schemas: { cart }, retain: 'cart' });
    const listener = jest.fn();
    bus.on('cart', listener);
    bus.emit('cart', { items: [{ n: 1 }] }, 'extra');
    expect(await bus.waitFor('cart')).toEqual({ items: [{ n: 2 }] });
    await bus.publish('cart', { items: [{ n: 2 }] });
    expect(listener.mock.calls).toEqual([
      [{ items: [{ n: 2 }] }, 'extra'],
      [{ items: [{ n: 4 }] }],
    ]);
  });

  it.each(['emit', 'emitAsync', 'emitSerial', 'emitEach', 'publish'])(
    '%s refuses a bad one',
    async (method) => {
      const bus = new TypedEventBus({ schemas: { cart } });
      const listener = jest.fn();
      bus.on('**', listener);
      const error = await rejection(
        (async () => bus[method]('cart', { items: [{ n: 'secret' }] }))(),
      );
      expect(error).toBeInstanceOf(InvalidEventError);
      expect(error.message).toContain('"cart" fails its schema at payload.items[0].n');
      expect([error.issues.length, listener.mock.calls]).toEqual([1, []]);
      expect(inspect(error)).not.toContain('secret');
    },
  );

  it('refuses an asynchronous schema', () => {
    expect(() => new TypedEventBus({ schemas: { slow } }).emit('slow', 'a')).toThrow(
      'asynchronous',
    );
  });
});

it('refuses a schema that is none, or is under a pattern', () => {
  expect(() => new TypedEventBus({ schemas: { a: {} as any } })).toThrow('not a Standard Schema');
  expect(() => new TypedEventBus({ schemas: { 'a.*': z.string() } })).toThrow('is a pattern');
});

describe('around', () => {
  it('gives each listener call a context that lasts across its awaits', async () => {
    const context = new AsyncLocalStorage();
    const bus = new TypedEventBus({
      around: (next, { event, handler }) => context.run(`${handler} ${event.payload}`, next),
    });
    const read = () => turn().then(() => context.getStore());
    bus.on('a', read);
    bus.on('a', () => context.getStore(), { defer: true });
    expect(await bus.emitAsync('a', 1)).toEqual(['read 1', 'anonymous listener 1']);
  });

  it.each([(next) => void next(), async (next) => void next()])(
    'loses no result or failure when it does not return them (%#)',
    async (around) => {
      const { bus, failures } = watchedBus({ around });
      bus.on('ok', async () => 1);
      bus.on('bad', () => turn().then(throwing('boom')));
      expect(await bus.emitAsync('ok')).toEqual([1]);
      bus.emit('bad');
      await bus.idle();
      expect(failures).toMatchObject([{ error: 'boom' }]);
    },
  );
});

describe('debug', () => {
  it('logs each emit, subscription and removal, without payloads', () => {
    const log = jest.spyOn(console, 'debug').mockImplementation(() => {});
    const bus = new TypedEventBus({ debug: true });
    bus.once('a', function save() {});
    bus.waitFor('a');
    bus.emit('a', 'secret');
    expect(log.mock.calls.flat()).toEqual([
      'subscribe "a" (save)',
      'subscribe "a" (waitFor())',
      'emit "a"',
      'unsubscribe "a" (waitFor())',
      'unsubscribe "a" (save)',
    ]);
    log.mockRestore();
  });

  it('gives a function the envelope, and survives its failure', () => {
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    const debug = jest.fn(throwing(new Error('boom')));
    new TypedEventBus({ debug }).emit('a', 1);
    expect(debug.mock.calls).toEqual([
      ['emit "a"', { action: 'emit', event: { name: 'a', payload: 1, args: [1] } }],
    ]);
    expect(log.mock.calls).toEqual([[expect.stringContaining('boom')]]);
    log.mockRestore();
  });
});

it('listenOnly has no way to emit', async () => {
  const bus = new TypedEventBus();
  const view = bus.listenOnly();
  const wait = view.waitFor('a');
  bus.emit('a', 1);
  expect(await wait).toBe(1);
  expect(Object.getPrototypeOf(view)).toBe(Object.prototype);
  expect(
    Reflect.ownKeys(view).filter((key) =>
      /emit|publish|reject|close|^event$|Symbol/.test(String(key)),
    ),
  ).toEqual([]);
});

it('event gives functions that need no this', async () => {
  const { emit, on, once, waitFor, listenOnly } = new TypedEventBus().event('a');
  const listener = jest.fn();
  on(listener, { filter: (n) => n > 1 });
  once(listener);
  const wait = waitFor({ match: 2 });
  emit(1);
  emit(2);
  expect([listener.mock.calls, await wait]).toEqual([[[1], [2]], 2]);
  expect(Object.keys(listenOnly())).toEqual(['on', 'once', 'waitFor']);
});

it('can be subclassed, whatever fields the subclass has, and works behind a proxy', async () => {
  class Counting extends TypedEventBus {
    engine = 0;
    override emit(name, ...args) {
      this.engine++;
      return super.emit(name, ...args);
    }
  }
  const bus = new Proxy(new Counting(), {});
  const wait = bus.waitFor('a');
  bus.event('a').emit(1);
  expect([await wait, bus.engine]).toEqual([1, 1]);
});
