import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners, once } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import { InvalidArgumentError, TypedEventBus } from 'nestjs-typed-events/core';
import { fromEvent } from 'rxjs';
import { keptConsole } from '../support/console.js';
import { throwing, watchedBus } from '../support/helpers.js';

describe('subscribing', () => {
  it('on() passes every argument of emit() to the listener', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on('a', listener);
    for (const args of [[], [1], [1, 2]]) expect(bus.emit('a', ...args)).toBe(true);
    expect(listener.mock.calls).toEqual([[], [1], [1, 2]]);
  });

  it('emit() returns false for an event without listeners', () => {
    expect(new TypedEventBus().emit('a')).toBe(false);
  });

  it('on() returns an unsubscribe function that is safe to call twice', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    const unsubscribe = bus.on('a', listener);
    expect(bus.emit('a', 'before')).toBe(true);
    unsubscribe();
    unsubscribe();
    expect(bus.emit('a', 'after')).toBe(false);
    expect(listener.mock.calls).toEqual([['before']]);
  });

  it('off() removes only the latest subscription of a function that was added twice', () => {
    const bus = new TypedEventBus();
    const calls = [];
    const addedTwice = () => calls.push('added twice');
    bus.on('a', addedTwice);
    bus.on('a', () => calls.push('between'));
    bus.once('a', addedTwice);
    expect(bus.listenerCount('a')).toBe(3);
    bus.off('a', addedTwice);
    bus.emit('a');
    expect(calls).toEqual(['added twice', 'between']);
  });

  it("off() with one name leaves the listener's other names subscribed", () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on(['a', 'b'], listener);
    bus.off('a', listener);
    expect(bus.emit('a')).toBe(false);
    expect(bus.emit('b')).toBe(true);
  });

  it('once() calls the listener a single time, even with several names and a re-entrant emit', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on('a', (depth) => depth === 0 && bus.emit('a', 1));
    bus.once(['a', 'b'], listener);
    bus.emit('a', 0);
    bus.emit('b');
    expect(listener.mock.calls).toEqual([[1]]);
  });

  it('adding or removing a listener during an emit takes effect from the next emit', () => {
    const bus = new TypedEventBus();
    const added = jest.fn();
    const removed = jest.fn();
    bus.once('a', () => bus.removeAllListeners().on('a', added));
    bus.on('a', removed);
    bus.emit('a', 1);
    bus.emit('a', 2);
    expect(removed.mock.calls).toEqual([[1]]);
    expect(added.mock.calls).toEqual([[2]]);
  });

  it.each(['__proto__', 'constructor', 'toString', 'error', '', '0', Symbol('s')])(
    'on() treats %p as an ordinary event name',
    (name) => {
      const bus = new TypedEventBus();
      const listener = jest.fn();
      expect(bus.listenerCount(name)).toBe(0);
      bus.on(name, listener);
      bus.emit(name, 1);
      expect(listener.mock.calls).toEqual([[1]]);
      expect(bus.eventNames()).toEqual([name]);
    },
  );

  it('on() returns a disposable that unsubscribes at the end of a `using` block', () => {
    const bus = new TypedEventBus();
    {
      using _subscription = bus.on('a', () => {});
      expect(bus.listenerCount()).toBe(1);
    }
    expect(bus.listenerCount()).toBe(0);
  });

  it("Node's events.once() accepts the bus as an emitter", async () => {
    const bus = new TypedEventBus();
    const args = once(bus as any, 'a');
    bus.emit('a', 1);
    expect(await args).toEqual([1]);
    expect(bus.listenerCount()).toBe(0);
  });

  it("RxJS's fromEvent() accepts the bus as an emitter", () => {
    const bus = new TypedEventBus();
    const seen = [];
    const subscription = fromEvent(bus, 'a').subscribe((value) => seen.push(value));
    bus.emit('a', 1);
    expect(seen).toEqual([1]);
    subscription.unsubscribe();
    expect(bus.listenerCount()).toBe(0);
  });

  it('listeners run in the AsyncLocalStorage context of the emit, even with defer', async () => {
    const bus = new TypedEventBus();
    const context = new AsyncLocalStorage();
    context.run('subscriber', () => {
      bus.on('a', () => context.getStore());
      bus.on('a', () => context.getStore(), { defer: true });
    });
    expect(await context.run('emitter', () => bus.emitSerial('a'))).toEqual(['emitter', 'emitter']);
  });
});

describe('inspecting and removing listeners', () => {
  const onExactName = () => 1;
  const onPattern = () => 2;
  const onTwoNames = () => 3;

  function busWithListeners() {
    const bus = new TypedEventBus();
    bus.once('a.b', onExactName);
    bus.on('a.*', onPattern, { priority: 1 });
    bus.on(['a.b', 'c'], onTwoNames);
    bus.waitFor('d');
    return bus;
  }

  it('listeners(name) returns the matching listeners in call order', () => {
    expect(busWithListeners().listeners('a.b')).toEqual([onPattern, onExactName, onTwoNames]);
  });

  it('listeners(pattern) returns only the listeners subscribed with that pattern', () => {
    expect(busWithListeners().listeners('a.*')).toEqual([onPattern]);
  });

  it('listeners() returns each listener once', () => {
    expect(busWithListeners().listeners()).toEqual([onPattern, onExactName, onTwoNames]);
  });

  it('listenerCount() includes pattern listeners and pending waitFor() calls', () => {
    const bus = busWithListeners();
    expect(bus.listenerCount('a.b')).toBe(3);
    expect(bus.listenerCount('d')).toBe(1);
    expect(bus.listenerCount()).toBe(4);
  });

  it('removeAllListeners(name) keeps subscriptions to patterns and to other names', () => {
    expect(busWithListeners().removeAllListeners('a.b').eventNames()).toEqual(['a.*', 'c', 'd']);
  });

  it('removeAllListeners() keeps only a pending waitFor()', () => {
    expect(busWithListeners().removeAllListeners().eventNames()).toEqual(['d']);
  });
});

describe('the listener option', () => {
  it('`priority` orders name and pattern listeners together, with ties in subscription order', async () => {
    const bus = new TypedEventBus();
    bus.on('a.b', () => 'last', { priority: -1 });
    bus.on('**', () => 'second');
    bus.on('a.b', () => 'third');
    bus.on('a.*', () => 'first', { priority: 5 });
    expect(await bus.emitAsync('a.b')).toEqual(['first', 'second', 'third', 'last']);
  });

  it('`times` counts only the events that pass the filter', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on('n', listener, { times: 2, filter: (n, unit) => n % 2 === 0 && unit === 'kg' });
    for (let n = 1; n <= 6; n++) bus.emit('n', n, 'kg');
    expect(listener.mock.calls.map(([n]) => n)).toEqual([2, 4]);
    expect(bus.listenerCount()).toBe(0);
  });

  describe.each([
    ['without a group', undefined],
    ['in a group', 'g'],
  ])('the `filter` option of a listener %s', (_, group) => {
    it('sends an error thrown by the filter to onError', () => {
      const { bus, failures } = watchedBus();
      bus.on('a', () => {}, { filter: throwing('broken'), group });
      bus.emit('a');
      expect(failures.map(({ error }) => error)).toEqual(['broken']);
    });

    it('reports an async filter to onError', () => {
      const { bus, failures } = watchedBus();
      bus.on('a', () => {}, { filter: (async () => true) as any, group });
      bus.emit('a');
      expect(failures.map(({ error }) => error.message)).toEqual([
        expect.stringContaining('must be synchronous'),
      ]);
    });
  });

  it('`envelope` passes the name, payload and arguments as one object', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on('a.*', listener, { envelope: true });
    bus.emit('a.b', 1, 2);
    expect(listener.mock.calls).toStrictEqual([[{ name: 'a.b', payload: 1, args: [1, 2] }]]);
  });

  it('`defer` runs the listener after emit() returns and before idle() resolves, even under fake timers', async () => {
    jest.useFakeTimers();
    const bus = new TypedEventBus();
    const steps = [];
    bus.on('a', () => steps.push('listener ran'), { defer: true });
    bus.emit('a');
    steps.push('emit returned');
    await bus.idle();
    jest.useRealTimers();
    expect(steps).toEqual(['emit returned', 'listener ran']);
  });

  it('`group` gives each event to one member of each group, round-robin', async () => {
    const bus = new TypedEventBus();
    bus.on('job', () => 'worker A', { group: 'workers' });
    bus.on('job', () => 'ungrouped');
    bus.on('*', () => 'worker B', { group: 'workers', filter: (n) => n !== 4 });
    bus.on('job', () => 'audit', { group: 'audit' });
    expect(await bus.emitAsync('job', 1)).toEqual(['worker A', 'ungrouped', 'audit']);
    expect(await bus.emitAsync('job', 2)).toEqual(['ungrouped', 'worker B', 'audit']);
    expect(await bus.emitAsync('job', 3)).toEqual(['worker A', 'ungrouped', 'audit']);
    // Worker B filters out job 4, and so stays next in line.
    expect(await bus.emitAsync('job', 4)).toEqual(['worker A', 'ungrouped', 'audit']);
    expect(await bus.emitAsync('job', 5)).toEqual(['ungrouped', 'worker B', 'audit']);
  });

  it('`group` picks another member when a nested emit has already called and removed the chosen once() member', () => {
    const bus = new TypedEventBus();
    const seen = [];
    bus.on('job', (n) => {
      if (n !== 1) return;
      bus.emit('job', 2);
      bus.emit('job', 3);
    });
    bus.once('job', (n) => seen.push(`once ${n}`), { group: 'g' });
    bus.on('job', (n) => seen.push(`always ${n}`), { group: 'g' });
    bus.emit('job', 1);
    expect(seen).toEqual(['always 2', 'once 3', 'always 1']);
  });

  it('`signal` leaves no abort listener behind after an unsubscribe', () => {
    const { signal } = new AbortController();
    const unsubscribe = new TypedEventBus().on('a', () => {}, { signal });
    unsubscribe();
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });

  it('`signal` removes many subscriptions on abort while adding only one abort listener to the signal', () => {
    const bus = new TypedEventBus();
    const controller = new AbortController();
    const { signal } = controller;
    // An earlier, ended subscription must not stop the signal from being watched again.
    const unsubscribe = bus.on('a', () => {}, { signal });
    unsubscribe();
    for (let n = 0; n < 20; n++) bus.on('a', () => {}, { signal });
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    controller.abort();
    expect(bus.listenerCount()).toBe(0);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });

  it('`signal` prevents the subscription if already aborted', () => {
    const bus = new TypedEventBus();
    const signal = AbortSignal.abort();
    bus.on('a', () => {}, { signal });
    expect(bus.listenerCount()).toBe(0);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });
});

describe('wildcard patterns', () => {
  const logs = keptConsole();

  it.each([
    ['a.*', ['a.b'], ['a', 'a.b.c', 'b.a']],
    ['a.**', ['a', 'a.b', 'a.b.c'], ['ab', 'b.a']],
    ['*.b.**.d', ['a.b.d', 'a.b.c.c.d'], ['b.d', 'a.b.d.e']],
    ['**', ['a', 'a.b', Symbol('s')], []],
    ['*', ['a'], ['a.b', Symbol('s')]],
  ])('the pattern %p matches the event names %p but none of %p', (pattern, matching, others) => {
    const bus = new TypedEventBus();
    bus.on(pattern, () => {});
    expect([...matching, ...others].filter((name) => bus.emit(name))).toEqual(matching);
  });

  it('treat a * inside a segment as a literal character, with a warning', () => {
    const bus = new TypedEventBus();
    bus.on('a*', () => {});
    expect(bus.emit('a*')).toBe(true);
    expect(bus.emit('ab')).toBe(false);
    expect(logs.warn).toEqual([expect.stringContaining('"a*" has a "*" inside a segment')]);
  });

  it("call a listener once even if several of the listener's patterns match", async () => {
    const bus = new TypedEventBus();
    bus.on(['a.b', 'a.*', '**', 'a.b'], () => 'once');
    expect(await bus.emitAsync('a.b')).toEqual(['once']);
  });

  it('match many ** segments without catastrophic backtracking', () => {
    const bus = new TypedEventBus();
    // A matcher that backtracks would need more than 10^40 steps for this pattern.
    bus.on(`${'**.a.'.repeat(40)}b`, () => {});
    const prefix = 'a.'.repeat(200);
    expect(bus.emit(`${prefix}c`)).toBe(false);
    expect(bus.emit(`${prefix}b`)).toBe(true);
  });
});

describe('an InvalidArgumentError is thrown', () => {
  const listener = () => {};
  const onWith = (options) => (bus) => bus.on('a', listener, options);
  const constructWith = (options) => () => new TypedEventBus(options);

  it.each([
    [
      'on() with an undefined event name',
      (bus) => bus.on(undefined, listener),
      /"selector" must be .* but is undefined.*circular import/,
    ],
    [
      'on() with a number in the list of names',
      (bus) => bus.on(['a', 7], listener),
      /"selector\[1\]" must be .* but is 7/,
    ],
    ['on() with an empty list of names', (bus) => bus.on([], listener), /at least one event/],
    ['on() without a listener', (bus) => bus.on('a'), /"listener" must be a function/],
    ['off() without a listener', (bus) => bus.off('a'), /"listener" must be a function/],
    ['once() without a listener', (bus) => bus.once('a'), /use waitFor\("a"\)/],
    ['emit() with an undefined event name', (bus) => bus.emit(undefined), /"name" must be/],
    ['on() with `times: 0`', onWith({ times: 0 }), /"times" of on\(\) must be .* but is 0/],
    ['on() with `priority: NaN`', onWith({ priority: NaN }), /"priority"/],
    [
      'on() with an AbortController as `signal`',
      onWith({ signal: new AbortController() }),
      /an AbortSignal/,
    ],
    [
      'on() with a misspelled option',
      onWith({ priorty: 1 }),
      /no option "priorty". Its options are: priority/,
    ],
    ['on() with a boolean as options', onWith(true), /"options" of on\(\) must be an object/],
    ['on() with the unsupported option `async`', onWith({ async: true }), /defer: true/],
    ['on() with the unsupported option `promisify`', onWith({ promisify: true }), /None is needed/],
    [
      'on() with the unsupported option `prependListener`',
      onWith({ prependListener: true }),
      /priority/,
    ],
    [
      'the constructor with the unsupported option `wildcard`',
      constructWith({ wildcard: true }),
      /None is needed/,
    ],
    [
      'the constructor with the unsupported option `delimiter`',
      constructWith({ delimiter: ':' }),
      /the only delimiter/,
    ],
    [
      'the constructor with the unsupported option `maxListeners`',
      constructWith({ maxListeners: 20 }),
      /None is needed/,
    ],
    [
      'the constructor with an emitter in place of the options',
      constructWith({ emit() {} }),
      /\{ emitter \}/,
    ],
  ])('by %s', (_, call, message) => {
    const bus = new TypedEventBus();
    expect(() => call(bus)).toThrow(InvalidArgumentError);
    expect(() => call(bus)).toThrow(message);
    expect(bus.listenerCount()).toBe(0);
  });

  it('by emit(7), even after the event "7" was emitted', () => {
    const bus: any = new TypedEventBus();
    bus.on('7', listener);
    bus.emit('7');
    expect(() => bus.emit(7)).toThrow(InvalidArgumentError);
  });
});
