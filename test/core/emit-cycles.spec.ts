import { describe, expect, it, jest } from '@jest/globals';
import { EventCycleError } from 'nestjs-typed-events/core';
import { range, watchedBus } from '../support/helpers.js';

// Several tests subscribe each listener twice. The cycle then branches at every level, so a depth
// limit alone would still allow 2^100 calls.
describe('cycle detection', () => {
  it.each([
    ['synchronous', (emit) => () => emit()],
    ['async', (emit) => async () => emit()],
  ])('reports a cycle of %s listeners as a single EventCycleError', async (_, toListener) => {
    const { bus, failures } = watchedBus();
    const bystander = jest.fn();
    for (let copy = 0; copy < 2; copy++) {
      const emitPong = toListener(() => bus.emit('pong'));
      const emitPing = toListener(() => bus.emit('ping'));
      bus.on('ping', emitPong);
      bus.on('pong', emitPing);
    }
    bus.on('start', () => bus.emit('ping'));
    bus.on('start', () => bus.emit('other'));
    bus.on('other', bystander);
    for (const round of [1, 2]) {
      bus.emit('start');
      await bus.idle();
      expect(failures).toHaveLength(round);
      expect(bystander).toHaveBeenCalledTimes(round);
    }
    expect(failures[0].error).toBeInstanceOf(EventCycleError);
    expect(failures[0].error.message).toMatch(/100 levels deep: "p.ng" -> "p.ng" -> "p.ng"\./);
  });

  it('stops endless recursion that uses a new event name at each level', () => {
    const { bus, failures } = watchedBus();
    let next = 0;
    for (let copy = 0; copy < 2; copy++) bus.on('n.*', () => bus.emit(`n.${next++}`));
    bus.emit('n.start');
    expect(failures).toMatchObject([{ error: expect.any(EventCycleError) }]);
  });

  it('rejects a recursive emitAsync() with an EventCycleError', async () => {
    const { bus, failures } = watchedBus();
    for (let copy = 0; copy < 2; copy++) bus.on('a', () => bus.emitAsync('a'));
    await expect(bus.emitAsync('a')).rejects.toBeInstanceOf(EventCycleError);
    expect(failures).toEqual([]);
  });

  it('throws an EventCycleError from a recursive emitEach()', () => {
    const { bus, failures } = watchedBus();
    bus.on('a', () => [...bus.emitEach('a')]);
    expect(() => [...bus.emitEach('a')]).toThrow(EventCycleError);
    expect(failures).toEqual([]);
  });

  it('lists only the events of the cycle in the error, not the events leading up to the cycle', () => {
    const { bus, failures } = watchedBus();
    const leadUp = range(20).map((n) => `lead${n}`);
    const chain = [...leadUp, 'a', 'b', 'c', 'a'];
    chain.slice(0, -1).forEach((name, index) => bus.on(name, () => bus.emit(chain[index + 1])));
    bus.emit('lead0');
    expect(failures.map(({ error }) => error.message)).toEqual([
      'Events emitted each other 100 levels deep: "a" -> "b" -> "c" -> "a". Break the cycle, or ' +
        'give one of its listeners "defer: true" and a condition that ends it.',
    ]);
  });

  describe('in an endless chain of distinct events', () => {
    function runChain() {
      const { bus, failures } = watchedBus();
      const levels = [];
      const cleanups = [];
      bus.on('cleanup', (level) => void cleanups.push(level));
      bus.on('n.*', (level) => {
        levels.push(level);
        bus.emit(`n.${level + 1}`, level + 1);
        bus.emit('cleanup', level);
      });
      bus.emit('n.1', 1);
      return { failures, levels, cleanups };
    }

    it('stops after 100 levels', () => {
      expect(runChain().levels).toHaveLength(100);
    });

    it('still delivers unrelated events that are emitted at a nesting depth within the limit', () => {
      expect(runChain().cleanups).toHaveLength(99);
    });

    it('reports one error with an abbreviated list of the events', () => {
      const { failures } = runChain();
      expect(failures).toHaveLength(1);
      expect(failures[0].error.message).toMatch(/deep: "n.9" -> "n.10" .* "n.20" -> and 81 more\./);
    });
  });

  it('allows recursion of exactly 100 levels', () => {
    const { bus, failures } = watchedBus();
    const listener = jest.fn((n: number) => n > 1 && bus.emit('down', n - 1));
    bus.on('down', listener);
    bus.emit('down', 100);
    expect(listener).toHaveBeenCalledTimes(100);
    expect(failures).toEqual([]);
  });
});
