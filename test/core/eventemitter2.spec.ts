import { describe, expect, it, jest } from '@jest/globals';
import eventemitter2 from 'eventemitter2';
import { never, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');
const failingListeners: [string, () => unknown][] = [
  ['throws', throwing(boom)],
  ['rejects', () => turn().then(throwing(boom))],
];

describe.each([false, true])('a bus on an EventEmitter2 (wildcard: %p)', (wildcard) => {
  function setUp(options = {}) {
    const emitter = new eventemitter2.EventEmitter2({ wildcard });
    const { bus, failures } = watchedBus({ emitter, ...options });
    return { emitter, bus, reportedErrors: () => failures.map(({ error }) => error) };
  }

  describe.each(['a.b', 'a.*'])('emitter.emitAsync() with a bus listener on %p', (selector) => {
    it("resolves with the listener's result", async () => {
      const { emitter, bus } = setUp();
      bus.on(selector, (n) => turn().then(() => n + 1));
      expect(await emitter.emitAsync('a.b', 1)).toEqual([2]);
    });

    it.each(failingListeners)(
      'rejects instead of calling onError when the listener %s',
      async (_, listener) => {
        const { emitter, bus, reportedErrors } = setUp();
        bus.once(selector, listener);
        await expect(emitter.emitAsync('a.b')).rejects.toBe(boom);
        expect(reportedErrors()).toEqual([]);
      },
    );

    it('calls onError instead of rejecting when the listener has suppressErrors', async () => {
      const { emitter, bus, reportedErrors } = setUp();
      bus.once(selector, throwing('quiet'), { suppressErrors: true });
      await emitter.emitAsync('a.b');
      expect(reportedErrors()).toEqual(['quiet']);
    });
  });

  describe.each([
    ['emitAsync', ['emitter listener starts on a', 'bus listener ends', 'emitter listener ends']],
    ['emitSerial', ['bus listener ends', 'emitter listener starts on a', 'emitter listener ends']],
  ])('bus.%s()', (method, expectedSteps) => {
    it("awaits a listener added directly to the emitter, but leaves that listener's result out of the results", async () => {
      const { emitter, bus, reportedErrors } = setUp({ suppressErrors: true });
      const steps = [];
      bus.on('a', async () => {
        await turn();
        steps.push('bus listener ends');
        return 'bus result';
      });
      emitter.on('a', async function () {
        steps.push(`emitter listener starts on ${this.event}`);
        await turn();
        await turn();
        steps.push('emitter listener ends');
        return 'emitter result';
      });
      expect(await bus[method]('a')).toEqual(['bus result']);
      expect(steps).toEqual(expectedSteps);
      expect(reportedErrors()).toEqual([]);
    });

    it.each(failingListeners)(
      'rejects when an emitter listener %s, even if the bus has suppressErrors',
      async (_, listener) => {
        const { emitter, bus, reportedErrors } = setUp({ suppressErrors: true });
        emitter.once('b', listener);
        await expect(bus[method]('b')).rejects.toBe(boom);
        expect(reportedErrors()).toEqual([]);
        expect(emitter.listenerCount('b')).toBe(0);
      },
    );
  });

  it('rejects bus.emitAsync() with every error when several emitter listeners fail', async () => {
    const { emitter, bus } = setUp();
    emitter.onAny(() => Promise.reject('any'));
    for (const [, listener] of failingListeners) emitter.on('a', listener);
    const error = await rejection(bus.emitAsync('a'));
    expect(error.errors).toEqual(['any', boom, boom]);
  });

  it('calls onError once when an emitter listener rejects after bus.emit()', async () => {
    const { emitter, bus, reportedErrors } = setUp();
    emitter.on('a', () => turn().then(throwing(boom)));
    bus.emit('a');
    await bus.idle();
    await turn();
    expect(reportedErrors()).toEqual([boom]);
  });

  it('calls onError once when a bus listener rejects after emitter.emit(), even if another listener hangs', async () => {
    const { emitter, bus, reportedErrors } = setUp();
    bus.on('a', () => Promise.reject(boom));
    bus.on('a', never);
    emitter.emit('a');
    await turn();
    expect(reportedErrors()).toEqual([boom]);
  });

  it('calls a pattern listener once per emitter.emit() while an exact-name listener is added and removed', () => {
    const { emitter, bus } = setUp({ retain: 'kept.*' });
    const patternListener = jest.fn();
    const nameListener = jest.fn();
    bus.on('table.record.*', patternListener);
    bus.once('table.**', () => bus.once('table.record.added', nameListener));
    for (const n of [1, 2, 3]) emitter.emit('table.record.added', n);
    expect(patternListener.mock.calls).toEqual([[1], [2], [3]]);
    expect(nameListener.mock.calls).toEqual([[2]]);
  });

  it('retains an event from emitter.emit() that matches a retain pattern', async () => {
    const { emitter, bus } = setUp({ retain: 'kept.*' });
    emitter.emit('kept.one', 4);
    expect(await bus.waitFor('kept.one')).toBe(4);
  });

  it("emitter.emit() and emitter.emitAsync() return their original values again after the bus's last wildcard listener unsubscribes", async () => {
    const { emitter, bus } = setUp();
    emitter.on('price', () => 5);
    const unsubscribe = bus.on('other.*', () => {});
    // The bus serves patterns through an onAny() listener, which adds a result.
    expect(await emitter.emitAsync('price')).toEqual([undefined, 5]);
    unsubscribe();
    await turn();
    expect(await emitter.emitAsync('price')).toEqual([5]);
    expect(emitter.emit('unheard')).toBe(false);
  });

  it('lets emitter.emit() throw an unhandled "error" event during and after a pattern subscription', async () => {
    const { emitter, bus } = setUp();
    const unsubscribe = bus.on('other.*', () => {});
    expect(() => emitter.emit('error', boom)).toThrow(boom);
    unsubscribe();
    await turn();
    expect(() => emitter.emit('error', boom)).toThrow(boom);
  });

  it('delays an afterCommit listener until the commit for emitter.emitAsync()', async () => {
    const { emitter, bus } = setUp();
    const steps = [];
    bus.on('a', () => steps.push('listener'), { afterCommit: true });
    await bus.transaction(() => emitter.emitAsync('a').then(() => steps.push('commit')));
    expect(steps).toEqual(['commit', 'listener']);
  });
});
