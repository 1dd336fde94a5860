import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners, once } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import { InvalidArgumentError, TypedEventBus } from 'nestjs-typed-events/core';
import { fromEvent } from 'rxjs';
import { throwing, watchedBus } from '../support/helpers.js';

describe('on, once and off', () => {
  it('passes all arguments, and says whether anything listened', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    expect(bus.emit('a')).toBe(false);
    const stop = bus.on('a', listener);
    expect([bus.emit('a'), bus.emit('a', 1), bus.emit('a', 1, 2)]).toEqual([true, true, true]);
    stop();
    stop();
    expect(bus.emit('a')).toBe(false);
    expect(listener.mock.calls).toEqual([[], [1], [1, 2]]);
  });

  it('calls a function that was added twice twice, and removes the latest first', () => {
    const bus = new TypedEventBus();
    const calls = [];
    const twice = () => calls.push('twice');
    bus.on('a', twice);
    bus.on('a', () => calls.push('between'));
    bus.once('a', twice);
    expect(bus.listenerCount('a')).toBe(3);
    bus.off('a', twice);
    bus.emit('a');
    expect(calls).toEqual(['twice', 'between']);
  });

  it('takes a listener off one name of its list, and leaves it on the others', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on(['a', 'b'], listener);
    bus.off('a', listener);
    expect([bus.emit('a'), bus.emit('b')]).toEqual([false, true]);
  });

  it('runs a once listener once, under re-entrant emits and lists too', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on('a', (depth) => depth === 0 && bus.emit('a', 1));
    bus.once(['a', 'b'], listener);
    bus.emit('a', 0);
    bus.emit('b');
    expect(listener.mock.calls).toEqual([[1]]);
  });

  it('does not let changes during an emit change that emit', () => {
    const bus = new TypedEventBus();
    const [added, removed] = [jest.fn(), jest.fn()];
    bus.once('a', () => bus.removeAllListeners().on('a', added));
    bus.on('a', removed);
    bus.emit('a', 1);
    bus.emit('a', 2);
    expect([removed.mock.calls, added.mock.calls]).toEqual([[[1]], [[2]]]);
  });

  it.each(['__proto__', 'constructor', 'toString', 'error', '', '0', Symbol('s')])(
    'treats the name %p as ordinary',
    (name) => {
      const bus = new TypedEventBus();
      const listener = jest.fn();
      expect(bus.listenerCount(name)).toBe(0);
      bus.on(name, listener);
      bus.emit(name, 1);
      expect([listener.mock.calls, bus.eventNames()]).toEqual([[[1]], [name]]);
    },
  );

  it('unsubscribes at the end of a using block', () => {
    const bus = new TypedEventBus();
    {
      using _subscription = bus.on('a', () => {});
      expect(bus.listenerCount()).toBe(1);
    }
    expect(bus.listenerCount()).toBe(0);
  });

  it('works with events.once and fromEvent', async () => {
    const bus = new TypedEventBus();
    const seen = [];
    const subscription = fromEvent(bus, 'a').subscribe((value) => seen.push(value));
    const next = once(bus as any, 'a');
    bus.emit('a', 1);
    subscription.unsubscribe();
    expect([await next, seen, bus.listenerCount()]).toEqual([[1], [1], 0]);
  });

  it('runs listeners in the context of the emit, deferred ones too', async () => {
    const bus = new TypedEventBus();
    const context = new AsyncLocalStorage();
    context.run('subscriber', () => {
      bus.on('a', () => context.getStore());
      bus.on('a', () => context.getStore(), { defer: true });
    });
    expect(await context.run('emitter', () => bus.emitSerial('a'))).toEqual(['emitter', 'emitter']);
  });
});

it('answers the listener queries', () => {
  const bus = new TypedEventBus();
  const [exact, pattern, list] = [() => 1, () => 2, () => 3];
  bus.once('a.b', exact);
  bus.on('a.*', pattern, { priority: 1 });
  bus.on(['a.b', 'c'], list);
  bus.waitFor('d');
  expect(bus.listeners('a.b')).toEqual([pattern, exact, list]);
  expect(bus.listeners('a.*')).toEqual([pattern]);
  expect(bus.listeners()).toEqual([pattern, exact, list]);
  expect([bus.listenerCount('a.b'), bus.listenerCount('d'), bus.listenerCount()]).toEqual([
    3, 1, 4,
  ]);
  expect(bus.removeAllListeners('a.b').eventNames()).toEqual(['a.*', 'c', 'd']);
  expect(bus.removeAllListeners().eventNames()).toEqual(['d']);
});

describe('listener options', () => {
  it('orders by priority, then by subscription, patterns and names alike', async () => {
    const bus = new TypedEventBus();
    bus.on('a.b', () => 'last', { priority: -1 });
    bus.on('**', () => 'second');
    bus.on('a.b', () => 'third');
    bus.on('a.*', () => 'first', { priority: 5 });
    expect(await bus.emitAsync('a.b')).toEqual(['first', 'second', 'third', 'last']);
  });

  it('counts only the events that pass the filter towards times', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on('n', listener, { times: 2, filter: (n, unit) => n % 2 === 0 && unit === 'kg' });
    for (let n = 1; n <= 6; n++) bus.emit('n', n, 'kg');
    expect([listener.mock.calls.map(([n]) => n), bus.listenerCount()]).toEqual([[2, 4], 0]);
  });

  it.each([undefined, 'g'])('reports a filter that throws or is async (group %p)', (group) => {
    const { bus, failures } = watchedBus();
    bus.on('a', () => {}, { filter: throwing('broken'), group });
    bus.on('b', () => {}, { filter: (async () => true) as any, group });
    bus.emit('a');
    bus.emit('b');
    expect(failures.map(({ error }) => error.message ?? error)).toEqual([
      'broken',
      expect.stringContaining('must be synchronous'),
    ]);
  });

  it('gives the envelope', () => {
    const bus = new TypedEventBus();
    const listener = jest.fn();
    bus.on('a.*', listener, { envelope: true });
    bus.emit('a.b', 1, 2);
    expect(listener.mock.calls).toStrictEqual([[{ name: 'a.b', payload: 1, args: [1, 2] }]]);
  });

  it('defers a listener without timers, and idle waits for it', async () => {
    jest.useFakeTimers();
    const bus = new TypedEventBus();
    const calls = [];
    bus.on('a', () => calls.push('listener'), { defer: true });
    bus.emit('a');
    calls.push('emitter');
    await bus.idle();
    jest.useRealTimers();
    expect(calls).toEqual(['emitter', 'listener']);
  });

  it('gives each event to one member of each group, in turn', async () => {
    const bus = new TypedEventBus();
    bus.on('job', () => 'a', { group: 'workers' });
    bus.on('job', () => 'all');
    bus.on('*', () => 'b', { group: 'workers', filter: (n) => n !== 4 });
    bus.on('job', () => 'audit', { group: 'audit' });
    const rounds = [];
    for (const n of [1, 2, 3, 4, 5]) rounds.push((await bus.emitAsync('job', n)).join());
    expect(rounds).toEqual([
      'a,all,audit',
      'all,b,audit',
      'a,all,audit',
      'a,all,audit',
      'all,b,audit',
    ]);
  });

  it('finds another member when a nested emit uses up the one that was picked', () => {
    const bus = new TypedEventBus();
    const seen = [];
    bus.on('job', (n) => n === 1 && [bus.emit('job', 2), bus.emit('job', 3)]);
    bus.once('job', (n) => seen.push(`once ${n}`), { group: 'g' });
    bus.on('job', (n) => seen.push(`always ${n}`), { group: 'g' });
    bus.emit('job', 1);
    expect(seen).toEqual(['always 2', 'once 3', 'always 1']);
  });

  it('unsubscribes on abort, with one listener on a shared signal and none left', () => {
    const bus = new TypedEventBus();
    const controller = new AbortController();
    const { signal } = controller;
    bus.on('a', () => {}, { signal })();
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
    for (let n = 0; n < 20; n++) bus.on('a', () => {}, { signal });
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    controller.abort();
    bus.on('a', () => {}, { signal });
    expect([bus.listenerCount(), getEventListeners(signal, 'abort').length]).toEqual([0, 0]);
  });
});

describe('patterns', () => {
  it.each([
    ['a.*', ['a.b'], ['a', 'a.b.c', 'b.a']],
    ['a.**', ['a', 'a.b', 'a.b.c'], ['ab', 'b.a']],
    ['*.b.**.d', ['a.b.d', 'a.b.c.c.d'], ['b.d', 'a.b.d.e']],
    ['**', ['a', 'a.b', Symbol('s')], []],
    ['*', ['a'], ['a.b', Symbol('s')]],
    ['a*', ['a*'], ['ab']],
  ])('%s', (pattern, heard, unheard) => {
    const bus = new TypedEventBus();
    bus.on(pattern, () => {});
    expect([...heard, ...unheard].filter((name) => bus.emit(name))).toEqual(heard);
  });

  it('calls a listener once, however many parts of its selector match', async () => {
    const bus = new TypedEventBus();
    bus.on(['a.b', 'a.*', '**', 'a.b'], () => 'once');
    expect(await bus.emitAsync('a.b')).toEqual(['once']);
  });

  it('does not blow up on many **', () => {
    const bus = new TypedEventBus();
    // A matcher that backtracks would need more than 10^40 steps for this.
    bus.on(`${'**.a.'.repeat(40)}b`, () => {});
    const name = 'a.'.repeat(200);
    expect([bus.emit(`${name}c`), bus.emit(`${name}b`)]).toEqual([false, true]);
  });
});

describe('bad arguments', () => {
  const bus: any = new TypedEventBus();
  const listener = () => {};
  it.each([
    [() => bus.on(undefined, listener), /"selector" must be .* but is undefined.*circular import/],
    [() => bus.on(['a', 7], listener), /"selector\[1\]" must be .* but is 7/],
    [() => bus.on([], listener), /at least one event/],
    [() => bus.on('a'), /"listener" must be a function/],
    [() => bus.off('a'), /"listener" must be a function/],
    [() => bus.once('a'), /use waitFor\("a"\)/],
    [() => bus.emit(undefined), /"name" must be/],
    [() => bus.on('a', listener, { times: 0 }), /"times" of on\(\) must be .* but is 0/],
    [() => bus.on('a', listener, { priority: NaN }), /"priority"/],
    [() => bus.on('a', listener, { signal: new AbortController() }), /an AbortSignal/],
    [() => bus.on('a', listener, { priorty: 1 }), /no option "priorty". Its options are: priority/],
    [() => bus.on('a', listener, true), /"options" of on\(\) must be an object/],
    [() => bus.on('a', listener, { async: true }), /defer: true/],
    [() => bus.on('a', listener, { promisify: true }), /None is needed/],
    [() => bus.on('a', listener, { prependListener: true }), /priority/],
    [() => bus.on('a', listener, { promisify: true }), /None is needed/],
    [() => new TypedEventBus({ wildcard: true } as any), /None is needed/],
    [() => new TypedEventBus({ delimiter: ':' } as any), /the only delimiter/],
    [() => new TypedEventBus({ maxListeners: 20 } as any), /None is needed/],
    [() => new TypedEventBus({ emit() {} } as any), /\{ emitter \}/],
  ])('%#: %p', (act, message) => {
    expect(act).toThrow(InvalidArgumentError);
    expect(act).toThrow(message);
    expect(bus.listenerCount()).toBe(0);
  });

  it('does not take a number for the name that it prints as', () => {
    const other: any = new TypedEventBus();
    other.on('7', listener);
    other.emit('7');
    expect(() => other.emit(7)).toThrow(InvalidArgumentError);
  });
});
