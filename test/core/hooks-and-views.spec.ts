import { AsyncLocalStorage } from 'node:async_hooks';
import { inspect } from 'node:util';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { InvalidEventError, TypedEventBus } from 'nestjs-typed-events/core';
import * as v from 'valibot';
import { z } from 'zod';
import { rejection, throwing, turn, watchedBus } from '../support/helpers.js';

afterEach(() => {
  jest.restoreAllMocks();
});

// Each cart schema doubles `n`, which shows how many times a payload was parsed.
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
])('the schemas option with %s', (_, cart, asyncSchema) => {
  it('parses a payload exactly once for listeners and for a later waitFor()', async () => {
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
    'makes %s() fail with an InvalidEventError for an invalid payload',
    async (method) => {
      const bus = new TypedEventBus({ schemas: { cart } });
      const listener = jest.fn();
      bus.on('**', listener);
      // The async wrapper turns a synchronous throw into a rejection.
      const send = async () => bus[method]('cart', { items: [{ n: 'secret' }] });
      const error = await rejection(send());
      expect(error).toBeInstanceOf(InvalidEventError);
      expect(error.message).toContain('"cart" fails its schema at payload.items[0].n');
      expect(error.issues).toHaveLength(1);
      expect(inspect(error)).not.toContain('secret');
      expect(listener).not.toHaveBeenCalled();
    },
  );

  it('makes emit() throw if the schema is asynchronous', () => {
    const bus = new TypedEventBus({ schemas: { slow: asyncSchema } });
    expect(() => bus.emit('slow', 'a')).toThrow('asynchronous');
  });
});

describe('the schemas option', () => {
  it('rejects a value that is not a Standard Schema', () => {
    expect(() => new TypedEventBus({ schemas: { a: {} as any } })).toThrow('not a Standard Schema');
  });

  it('rejects a wildcard pattern as a key', () => {
    expect(() => new TypedEventBus({ schemas: { 'a.*': z.string() } })).toThrow('is a pattern');
  });
});

describe('the around option', () => {
  it('can run each listener call in a separate AsyncLocalStorage context', async () => {
    const context = new AsyncLocalStorage();
    const bus = new TypedEventBus({
      around: (next, { event, handler }) => context.run(`${handler} ${event.payload}`, next),
    });
    const read = () => turn().then(() => context.getStore());
    bus.on('a', read);
    bus.on('a', () => context.getStore(), { defer: true });
    expect(await bus.emitAsync('a', 1)).toEqual(['read 1', 'anonymous listener 1']);
  });

  describe.each([
    ['a synchronous', (next) => void next()],
    ['an async', async (next) => void next()],
  ])('with %s around hook that calls next() but discards the result', (_, around) => {
    it("still resolves emitAsync() with the listener's result", async () => {
      const { bus, failures } = watchedBus({ around });
      bus.on('a', async () => 1);
      expect(await bus.emitAsync('a')).toEqual([1]);
      expect(failures).toEqual([]);
    });

    it("still sends the listener's error to onError", async () => {
      const { bus, failures } = watchedBus({ around });
      bus.on('a', () => turn().then(throwing('boom')));
      bus.emit('a');
      await bus.idle();
      expect(failures).toMatchObject([{ error: 'boom' }]);
    });
  });
});

describe('the debug option', () => {
  it('logs each subscribe, emit and unsubscribe without the payload', () => {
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
  });

  it('calls a debug function with the log line and the event envelope', () => {
    const debug = jest.fn();
    new TypedEventBus({ debug }).emit('a', 1);
    expect(debug.mock.calls).toEqual([
      ['emit "a"', { action: 'emit', event: { name: 'a', payload: 1, args: [1] } }],
    ]);
  });

  it('logs an error thrown by the debug function instead of failing emit()', () => {
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    new TypedEventBus({ debug: throwing(new Error('boom')) }).emit('a', 1);
    expect(log.mock.calls).toEqual([[expect.stringContaining('boom')]]);
  });
});

describe('listenOnly()', () => {
  it('returns a view that receives the events of the bus', async () => {
    const bus = new TypedEventBus();
    const wait = bus.listenOnly().waitFor('a');
    bus.emit('a', 1);
    expect(await wait).toBe(1);
  });

  it('returns a plain object with no way to emit or to close the bus', () => {
    const view = new TypedEventBus().listenOnly();
    const forbidden = /emit|publish|reject|close|^event$|Symbol/;
    expect(Object.getPrototypeOf(view)).toBe(Object.prototype);
    expect(Reflect.ownKeys(view).filter((key) => forbidden.test(String(key)))).toEqual([]);
  });
});

describe('event()', () => {
  it('returns methods that work when destructured', async () => {
    const { emit, on, once, waitFor } = new TypedEventBus().event('a');
    const filteredListener = jest.fn();
    const onceListener = jest.fn();
    on(filteredListener, { filter: (n) => n > 1 });
    once(onceListener);
    const wait = waitFor({ match: 2 });
    emit(1);
    emit(2);
    expect(filteredListener.mock.calls).toEqual([[2]]);
    expect(onceListener.mock.calls).toEqual([[1]]);
    expect(await wait).toBe(2);
  });

  it('offers a listenOnly() view with only on(), once() and waitFor()', () => {
    const { listenOnly } = new TypedEventBus().event('a');
    expect(Object.keys(listenOnly())).toEqual(['on', 'once', 'waitFor']);
  });

  it('emits through the overridden emit() when the bus is a TypedEventBus subclass wrapped in a Proxy', async () => {
    class Counting extends TypedEventBus {
      // Counts emits. A subclass may use any field name, even a name that sounds internal.
      engine = 0;
      override emit(name, ...args) {
        this.engine++;
        return super.emit(name, ...args);
      }
    }
    const bus = new Proxy(new Counting(), {});
    const wait = bus.waitFor('a');
    bus.event('a').emit(1);
    expect(await wait).toBe(1);
    expect(bus.engine).toBe(1);
  });
});
