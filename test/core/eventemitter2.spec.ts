import { describe, expect, it, jest } from '@jest/globals';
import eventemitter2 from 'eventemitter2';
import { never, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');

describe.each([false, true])('a fully joined EventEmitter2 (wildcards: %p)', (wildcard) => {
  function joined(options = {}) {
    const emitter = new eventemitter2.EventEmitter2({ wildcard });
    const { bus, failures } = watchedBus({ emitter, ...options });
    return { emitter, bus, errors: () => failures.map(({ error }) => error) };
  }
  const failing = [throwing(boom), () => turn().then(throwing(boom))];

  it.each(['a.b', 'a.*'])(
    'waits in its emitAsync for a listener of %s, and gets its failure',
    async (selector) => {
      const { emitter, bus, errors } = joined();
      const stop = bus.on(selector, (n) => turn().then(() => n + 1));
      expect(await emitter.emitAsync('a.b', 1)).toEqual([2]);
      stop();
      for (const listener of failing) {
        bus.once(selector, listener);
        await expect(emitter.emitAsync('a.b')).rejects.toBe(boom);
      }
      bus.once(selector, throwing('quiet'), { suppressErrors: true });
      await emitter.emitAsync('a.b');
      expect(errors()).toEqual(['quiet']);
    },
  );

  it.each(['emitAsync', 'emitSerial'])(
    'is waited for by %s, whose results stay those of the bus',
    async (method) => {
      const { emitter, bus, errors } = joined({ suppressErrors: true });
      const steps = [];
      bus.on('a', () => turn().then(() => (steps.push('new'), 'result')));
      emitter.on('a', function () {
        steps.push(`old starts ${this.event}`);
        return turn()
          .then(turn)
          .then(() => steps.push('old'));
      });
      expect(await bus[method]('a')).toEqual(['result']);
      expect(steps).toEqual(
        method === 'emitSerial' ? ['new', 'old starts a', 'old'] : ['old starts a', 'new', 'old'],
      );
      for (const listener of failing) {
        emitter.once('b', listener);
        await expect(bus[method]('b')).rejects.toBe(boom);
      }
      expect([errors(), emitter.listenerCount('b')]).toEqual([[], 0]);
    },
  );

  it('loses none of several failures of its listeners', async () => {
    const { emitter, bus } = joined();
    emitter.onAny(() => Promise.reject('any'));
    for (const listener of failing) emitter.on('a', listener);
    expect((await rejection(bus.emitAsync('a'))).errors).toEqual(['any', boom, boom]);
  });

  it('has a failure of a plain emit reported once, from either side, beside a stuck listener', async () => {
    const { emitter, bus, errors } = joined();
    emitter.on('old', () => turn().then(throwing('old')));
    bus.emit('old');
    await bus.idle();
    bus.on('new', () => Promise.reject('new'));
    bus.on('new', never);
    emitter.emit('new');
    await turn();
    expect(errors()).toEqual(['old', 'new']);
  });

  it('is heard by patterns and memory once, also when a listener of the name comes or goes', async () => {
    const { emitter, bus } = joined({ retain: 'kept.*' });
    const [pattern, named] = [jest.fn(), jest.fn()];
    bus.on('table.record.*', pattern);
    bus.once('table.**', () => bus.once('table.record.added', named));
    for (const n of [1, 2, 3]) emitter.emit('table.record.added', n);
    emitter.emit('kept.one', 4);
    expect([
      pattern.mock.calls.flat(),
      named.mock.calls.flat(),
      await bus.waitFor('kept.one'),
    ]).toEqual([[1, 2, 3], [2], 4]);
  });

  it('is as it was once the bus has no pattern', async () => {
    const { emitter, bus } = joined();
    emitter.on('price', () => 5);
    const stop = bus.on('other.*', () => {});
    expect(() => emitter.emit('error', boom)).toThrow(boom);
    expect(await emitter.emitAsync('price')).toEqual([undefined, 5]);
    stop();
    await turn();
    expect([await emitter.emitAsync('price'), emitter.emit('unheard')]).toEqual([[5], false]);
    expect(() => emitter.emit('error', boom)).toThrow(boom);
  });

  it('has afterCommit listeners held from its emitAsync', async () => {
    const { emitter, bus } = joined();
    const steps = [];
    bus.on('a', () => steps.push('listener'), { afterCommit: true });
    await bus.transaction(() => emitter.emitAsync('a').then(() => steps.push('commit')));
    expect(steps).toEqual(['commit', 'listener']);
  });
});
