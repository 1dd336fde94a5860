import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import eventemitter2 from 'eventemitter2';
import { throwing, turn, watchedBus } from '../support/helpers.js';

const { EventEmitter2 } = eventemitter2;
const boom = new Error('boom');

describe.each([false, true])('a bus on an EventEmitter2 subclass (wildcard: %p)', (wildcard) => {
  /** @param override Replaces the emitter's emit(). Receives the original emit() and the arguments. */
  function setUp(override = (emit, ...args) => emit(...args)) {
    class Overridden extends EventEmitter2 {
      emit(...args) {
        return override((...given: [any]) => super.emit(...given), ...args);
      }
    }
    const emitter = new Overridden({ wildcard });
    const { bus, failures } = watchedBus({ emitter });
    return { emitter, bus, reportedErrors: () => failures.map(({ error }) => error) };
  }

  describe.each(['emit', 'emitAsync', 'emitSerial', 'emitEach', 'publish'])(
    'bus.%s()',
    (method) => {
      async function emitTwiceWithSpy() {
        const { emitter, bus } = setUp();
        const emitSpy = jest.spyOn(emitter, 'emit');
        const callCounts = { busName: 0, busPattern: 0, emitterName: 0, emitterAny: 0 };
        bus.on('a.b', () => ++callCounts.busName);
        bus.on('a.*', () => ++callCounts.busPattern);
        emitter.on('a.b', () => ++callCounts.emitterName);
        emitter.onAny(() => ++callCounts.emitterAny);
        for (const n of [1, 2]) {
          const result = await bus[method]('a.b', n);
          // emitEach() calls listeners only as the caller iterates.
          if (method === 'emitEach') Array.from(result);
        }
        await bus.idle();
        return { emitSpy, callCounts };
      }

      it('is seen by a spy on emitter.emit()', async () => {
        const { emitSpy } = await emitTwiceWithSpy();
        expect(emitSpy.mock.calls).toEqual([
          ['a.b', 1],
          ['a.b', 2],
        ]);
      });

      it('calls each listener of the bus and of the emitter once per event', async () => {
        const { callCounts } = await emitTwiceWithSpy();
        expect(callCounts).toEqual({ busName: 2, busPattern: 2, emitterName: 2, emitterAny: 2 });
      });
    },
  );

  it('calls a spy on EventEmitter2.prototype.emit even if only the bus has listeners', () => {
    const spy = jest.spyOn(EventEmitter2.prototype, 'emit');
    const { bus } = watchedBus({ emitter: new EventEmitter2({ wildcard }) });
    bus.on('a', () => {});
    bus.emit('a', 1);
    const calls = [...spy.mock.calls];
    spy.mockRestore();
    expect(calls).toEqual([['a', 1]]);
  });

  it.each(['*.changed', '*.*', '**', 'a.**', '*'])(
    'emitter listeners still receive events after bus.emit() is called with the wildcard %p as the event name',
    (name) => {
      const { emitter, bus } = setUp();
      const listener = jest.fn();
      bus.emit(name);
      emitter.on('order.paid', listener);
      emitter.emit('order.paid', 1);
      bus.emit('order.paid', 2);
      expect(listener.mock.calls).toEqual([[1], [2]]);
    },
  );

  it('super.emit() in the subclass returns true if either the bus or the emitter has a listener', () => {
    const results = {};
    const { emitter, bus } = setUp((emit, name) => {
      results[name] = emit(name);
      return true;
    });
    bus.on('onBus', () => {});
    emitter.on('onEmitter', () => {});
    for (const name of ['onBus', 'onEmitter', 'unheard']) bus.emit(name);
    expect(results).toEqual({ onBus: true, onEmitter: true, unheard: false });
  });

  it('keeps an onAny() listener that the overridden emit() adds', () => {
    const anyListener = jest.fn();
    const { emitter, bus } = setUp((emit, name) => {
      emitter.onAny(anyListener);
      return emit(name);
    });
    bus.emit('a');
    expect(emitter.listenersAny()).toEqual([anyListener]);
  });

  it('preserves emitter.event when an emitter listener calls bus.emit()', () => {
    const { emitter, bus } = setUp();
    const seen = [];
    emitter.on('a.b', () => {
      const nestedResult = bus.emit('z');
      seen.push({ nestedResult, currentEvent: (emitter as any).event });
    });
    bus.emit('a.b');
    expect(seen).toEqual([{ nestedResult: false, currentEvent: 'a.b' }]);
  });

  it('reports a listener error only once when two buses share the emitter', async () => {
    const { emitter, bus, reportedErrors } = setUp();
    const other = watchedBus({ emitter });
    bus.on('a', () => {});
    other.bus.on('a', () => Promise.reject(boom));
    bus.emit('a');
    await Promise.all([bus.idle(), other.bus.idle()]);
    const errorsOfBothBuses = [...reportedErrors(), ...other.failures.map(({ error }) => error)];
    expect(errorsOfBothBuses).toEqual([boom]);
  });

  describe('with a symbol as the event name', () => {
    const name = Symbol('ready');
    // In wildcard mode, EventEmitter2 needs a symbol wrapped in an array.
    const emitterName: any = wildcard ? [name] : name;

    it('delivers each event to the listeners of both the bus and the emitter', async () => {
      const { emitter, bus } = setUp();
      const busListener = jest.fn();
      const emitterListener = jest.fn();
      bus.on(name, busListener);
      emitter.on(emitterName, emitterListener);
      bus.emit(name, 1);
      await bus.emitAsync(name, 2);
      await emitter.emitAsync(name, 3);
      expect(busListener.mock.calls).toEqual([[1], [2], [3]]);
      expect(emitterListener.mock.calls).toEqual([[1], [2], [3]]);
    });

    it('leaves the same function subscribed on the emitter after bus.off()', () => {
      const { emitter, bus } = setUp();
      const listener = () => {};
      bus.on(name, listener);
      emitter.on(emitterName, listener);
      bus.off(name, listener);
      expect(emitter.listenerCount(emitterName)).toBe(1);
      expect(emitter.listeners(emitterName)).toEqual([listener]);
    });
  });

  it('resolves emitAsync() with no results when the overridden emit() drops the event', async () => {
    const { emitter, bus } = setUp(() => false);
    const listener = jest.fn();
    emitter.on('a', listener);
    expect(await bus.emitAsync('a', 0)).toEqual([]);
    expect(listener).not.toHaveBeenCalled();
  });

  it('awaits listeners in emitAsync() with the payload and context that the overridden emit() sets', async () => {
    const context = new AsyncLocalStorage();
    const { emitter, bus } = setUp((emit, name, n) =>
      context.run({ listenerCount: emitter.listenerCount(name) }, emit, name, 10 * n),
    );
    emitter.on('a', async (payload) => {
      await turn();
      throw { payload, store: context.getStore() };
    });
    await expect(bus.emitAsync('a', 1)).rejects.toEqual({
      payload: 10,
      store: { listenerCount: 1 },
    });
    context.disable();
  });

  it('delivers extra events that the overridden emit() sends before and after the original', () => {
    const { emitter, bus } = setUp((emit, name) => {
      if (name !== 'a') return emit(name);
      return ['before', 'a', 'after'].map((each) => emit(each));
    });
    const heard = [];
    bus.on('**', ({ name }) => heard.push(`bus ${name}`), { envelope: true });
    emitter.onAny((name) => heard.push(`any ${name}`));
    emitter.on('before', () => bus.emit('nested'));
    bus.emit('a');
    expect(heard).toEqual([
      'bus a',
      'bus before',
      'any before',
      'bus nested',
      'any nested',
      'any a',
      'bus after',
      'any after',
    ]);
  });

  it('listeners added to the emitter during bus.emit() stay subscribed when an emitter listener or the overridden emit() throws', () => {
    const { emitter, bus } = setUp((emit, name) => {
      if (name === 'bad') throw boom;
      return emit(name);
    });
    const namedListener = jest.fn();
    const anyListener = jest.fn();
    emitter.once('a', () => {
      emitter.on('b', namedListener);
      emitter.onAny(anyListener);
    });
    emitter.on('a', throwing(boom));
    expect(() => bus.emit('a')).toThrow(boom);
    expect(() => bus.emit('bad')).toThrow(boom);
    emitter.emit('b');
    expect(namedListener.mock.calls).toEqual([[]]);
    expect(anyListener.mock.calls).toEqual([['b']]);
    expect(emitter.listenersAny()).toEqual([anyListener]);
  });

  it.each([
    ['throws', throwing('bus error')],
    ['rejects', () => turn().then(throwing('bus error'))],
  ])(
    'calls onError for a bus listener that %s when emitter.emitAsync() rejects with another error',
    async (_, listener) => {
      const { emitter, bus, reportedErrors } = setUp();
      emitter.on('a', () => Promise.reject('emitter error'));
      bus.on('a', listener);
      await expect(emitter.emitAsync('a')).rejects.toBe('emitter error');
      await bus.idle();
      expect(reportedErrors()).toEqual(['bus error']);
    },
  );

  it('calls onError once, synchronously, when a bus listener throws during emitter.emit()', async () => {
    const { emitter, bus, reportedErrors } = setUp();
    bus.on('a', throwing(boom));
    emitter.emit('a');
    expect(reportedErrors()).toEqual([boom]);
    await bus.idle();
    expect(reportedErrors()).toEqual([boom]);
  });
});
