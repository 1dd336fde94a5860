import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import eventemitter2 from 'eventemitter2';
import { rejection, throwing, turn, watchedBus } from '../support/helpers.js';

const { EventEmitter2 } = eventemitter2;
const boom = new Error('boom');

describe.each([false, true])('a joined EventEmitter2 (wildcards: %p)', (wildcard) => {
  /** @param override Is given the stock `emit`, and the arguments. */
  function joined(override = (emit, ...args) => emit(...args)) {
    class Overridden extends EventEmitter2 {
      emit(...args) {
        return override((...given: [any]) => super.emit(...given), ...args);
      }
    }
    const emitter = new Overridden({ wildcard });
    const { bus, failures } = watchedBus({ emitter });
    return { emitter, bus, errors: () => failures.map(({ error }) => error) };
  }

  it.each(['emit', 'emitAsync', 'emitSerial', 'emitEach', 'publish'])(
    'shows %s to a spy, and each listener is called once',
    async (method) => {
      const { emitter, bus } = joined();
      const [spy, heard] = [jest.spyOn(emitter, 'emit'), []];
      bus.on('a.b', () => heard.push('bus'));
      bus.on('a.*', () => heard.push('pattern'));
      emitter.on('a.b', () => heard.push('emitter'));
      emitter.onAny(() => heard.push('any'));
      for (const n of [1, 2]) Array.from((await bus[method]('a.b', n)) ?? []);
      await bus.idle();
      expect(spy.mock.calls).toEqual([1, 2].map((n) => ['a.b', n]));
      expect(heard.sort().join()).toBe('any,any,bus,bus,emitter,emitter,pattern,pattern');
    },
  );

  it('shows an emit to a spy on the prototype, also if only the bus listens', () => {
    const spy = jest.spyOn(EventEmitter2.prototype, 'emit');
    const { bus } = watchedBus({ emitter: new EventEmitter2({ wildcard }) });
    bus.on('a', () => {});
    bus.emit('a', 1);
    const calls = [...spy.mock.calls];
    spy.mockRestore();
    expect(calls).toEqual([['a', 1]]);
  });

  it.each(['*.changed', '*.*', '**', 'a.**', '*'])('is left whole by an event named %s', (name) => {
    const { emitter, bus } = joined();
    const listener = jest.fn();
    bus.emit(name);
    emitter.on('order.paid', listener).emit('order.paid', 1);
    bus.emit('order.paid', 2);
    expect(listener.mock.calls.flat()).toEqual([1, 2]);
  });

  it('tells an override whether anything listened, and keeps what that subscribes', () => {
    const [results, any] = [[], jest.fn()];
    const { emitter, bus } = joined((emit, name) => {
      if (name === 'last') emitter.onAny(any);
      return results.push(emit(name));
    });
    bus.on('ours', () => {});
    emitter.on('theirs', () => {});
    for (const name of ['ours', 'theirs', 'unheard', 'last']) bus.emit(name);
    expect([results.slice(0, 3), emitter.listenersAny()]).toEqual([[true, true, false], [any]]);
  });

  it("keeps a listener's `event` through an emit that it makes", () => {
    const { emitter, bus } = joined();
    const names = [];
    emitter.on('a.b', () => names.push(bus.emit('z'), (emitter as any).event));
    bus.emit('a.b');
    expect(names).toEqual([false, 'a.b']);
  });

  it("reports the failure of another bus's listener once", async () => {
    const { emitter, bus, errors } = joined();
    const other = watchedBus({ emitter });
    bus.on('a', () => {});
    other.bus.on('a', () => Promise.reject(boom));
    bus.emit('a');
    await Promise.all([bus.idle(), other.bus.idle()]);
    expect([...errors(), ...other.failures.map(({ error }) => error)]).toEqual([boom]);
  });

  it('hears a symbol', async () => {
    const { emitter, bus } = joined();
    const [name, listener] = [Symbol('ready'), jest.fn()];
    bus.on(name, listener);
    emitter.on(wildcard ? [name] : name, listener);
    bus.emit(name, 1);
    await bus.emitAsync(name, 2);
    await emitter.emitAsync(name, 3);
    expect(listener.mock.calls.flat()).toEqual([1, 1, 2, 2, 3, 3]);
    bus.off(name, listener);
    expect(emitter.listenerCount(wildcard ? ([name] as any) : name)).toBe(1);
  });

  it('lets an override change, refuse and wrap events, and still awaits the listeners', async () => {
    const context = new AsyncLocalStorage();
    const { emitter, bus } = joined(
      (emit, name, n) => n > 0 && context.run(emitter.listenerCount(name), emit, name, 10 * n),
    );
    emitter.on('a', (n) => turn().then(() => Promise.reject([n, context.getStore()])));
    expect([await bus.emitAsync('a', 0), await rejection(bus.emitAsync('a', 1))]).toEqual([
      [],
      [10, 1],
    ]);
    context.disable();
  });

  it('delivers what an override emits besides, before or after', () => {
    const { emitter, bus } = joined((emit, name) => {
      if (name !== 'a') return emit(name);
      return ['before', 'a', 'after'].map((each) => emit(each));
    });
    const heard = [];
    bus.on('**', ({ name }) => heard.push(`bus ${name}`), { envelope: true });
    emitter.onAny((name) => heard.push(`any ${name}`));
    emitter.on('before', () => bus.emit('nested'));
    bus.emit('a');
    expect(heard.join()).toBe(
      'bus a,bus before,any before,bus nested,any nested,any a,bus after,any after',
    );
  });

  it('is left whole by a listener that subscribes or throws, and by an override that throws', () => {
    const { emitter, bus } = joined((emit, name) =>
      name === 'bad' ? throwing(boom)() : emit(name),
    );
    const late = jest.fn();
    emitter.once('a', () => emitter.on('b', late).onAny(late));
    emitter.on('a', throwing(boom));
    for (const name of ['a', 'bad']) expect(() => bus.emit(name)).toThrow(boom);
    emitter.emit('b');
    expect([late.mock.calls, emitter.listenersAny()]).toEqual([[['b'], []], [late]]);
  });

  it.each([throwing('new'), () => turn().then(throwing('new'))])(
    "loses no failure of the bus's listener when its own fails first (%#)",
    async (listener) => {
      const { emitter, bus, errors } = joined();
      emitter.on('a', () => Promise.reject('old'));
      bus.on('a', listener);
      expect(await rejection(emitter.emitAsync('a'))).toBe('old');
      await bus.idle();
      expect(errors()).toEqual(['new']);
    },
  );

  it('has a failure of its plain emit reported before that returns, and only then', async () => {
    const { emitter, bus, errors } = joined();
    bus.on('a', throwing(boom));
    emitter.emit('a');
    expect(errors()).toEqual([boom]);
    await bus.idle();
    expect(errors()).toEqual([boom]);
  });
});
