import { describe, expect, it, jest } from '@jest/globals';
import { deferred, turn, watchedBus } from '../support/helpers.js';

describe('on() with group and key, without a transport', () => {
  /** The key of the payload "a1" is "a". */
  const keyed = { group: 'g', key: (id) => id[0] };

  it.each(['publish', 'emit'])(
    'runs the events of a key from %s() one at a time, beside other keys',
    async (method) => {
      const { bus } = watchedBus();
      const gate = deferred();
      const started = [];
      bus.on('n', (id) => started.push(id) && gate.promise, keyed);
      for (const id of ['a1', 'a2', 'b1', 'a3']) await bus[method]('n', id);
      await turn();
      expect(started).toEqual(['a1', 'b1']);
      gate.resolve();
      await bus.idle();
      expect(started).toEqual(['a1', 'b1', 'a2', 'a3']);
    },
  );

  it("keeps the order of a key across a listener's event names", async () => {
    const { bus } = watchedBus();
    const handled = [];
    bus.on(
      ['created', 'paid'],
      async (id) => {
        if (id === 'a1') await turn();
        handled.push(id);
      },
      keyed,
    );
    await bus.publish('created', 'a1');
    await bus.publish('paid', 'a2');
    await bus.idle();
    expect(handled).toEqual(['a1', 'a2']);
  });

  it('holds a key during retries, and goes on after the last attempt has failed', async () => {
    const { bus, failures } = watchedBus();
    const calls = [];
    const listener = async (id) => {
      calls.push(id);
      if (id === 'a1') throw new Error('boom');
    };
    bus.on('n', listener, { ...keyed, retry: { attempts: 2, delay: 1 } });
    for (const id of ['a1', 'a2']) await bus.publish('n', id);
    await bus.idle();
    expect(calls).toEqual(['a1', 'a1', 'a2']);
    expect(failures).toMatchObject([{ error: { message: 'boom' } }]);
  });

  it('reports a key function that returns no key, and does not call the listener', async () => {
    const { bus, failures } = watchedBus();
    const listener = jest.fn();
    bus.on('n', listener, keyed);
    await bus.publish('n', '');
    await bus.idle();
    expect(listener).not.toHaveBeenCalled();
    expect(failures).toMatchObject([
      { error: { message: expect.stringContaining('must return a string or a number') } },
    ]);
  });

  it.each([{ debounce: 10 }, { batch: { size: 2, wait: 10 } }])(
    'throws if %j is added',
    (option) => {
      const { bus } = watchedBus();
      expect(() => bus.on('n', () => {}, { ...keyed, ...option } as any)).toThrow(
        `both "group" and "${Object.keys(option)[0]}"`,
      );
    },
  );
});
