import { getEventListeners } from 'node:events';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import {
  BufferOverflowError,
  FailureEventError,
  InvalidArgumentError,
  TypedEventBus,
  WaitTimeoutError,
} from 'nestjs-typed-events/core';
import { deferred, never, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');

afterEach(() => {
  jest.useRealTimers();
});

const firstEnvelope = { name: 'a', payload: 1, args: [1, 2] };

it.each<[string, (bus: any) => Promise<unknown>, unknown]>([
  ['waitFor() resolves with the first payload', (bus) => bus.waitFor('a'), 1],
  [
    'waitFor() with multiArgs resolves with all arguments',
    (bus) => bus.waitFor('a', { multiArgs: true }),
    [1, 2],
  ],
  [
    'waitFor() with envelope resolves with the envelope',
    (bus) => bus.waitFor('*', { envelope: true }),
    firstEnvelope,
  ],
  [
    'waitForAny() resolves with the envelope of the first event',
    (bus) => bus.waitForAny(['b', 'a']),
    firstEnvelope,
  ],
  [
    'waitForAll() resolves with a payload for each listed name',
    (bus) => bus.waitForAll(['b', 'a', 'b']),
    [4, 1, 4],
  ],
  [
    'waitForAll() with multiArgs resolves with the arguments for each listed name',
    (bus) => bus.waitForAll(['b', 'a'], { multiArgs: true }),
    [[4], [1, 2]],
  ],
  [
    'waitForMany() counts an event once when several selectors match',
    (bus) => bus.waitForMany(['a', 'b', '*'], 3),
    [1, 3, 4],
  ],
])('%s', async (_, startWait, expected) => {
  const bus = new TypedEventBus();
  const wait = startWait(bus);
  bus.emit('a', 1, 2);
  bus.emit('a', 3);
  bus.emit('b', 4);
  expect(await wait).toEqual(expected);
  expect(bus.eventNames()).toEqual([]);
});

it.each([
  ['an event', (bus) => bus.emit('a', { id: 1 })],
  ['a rejectOn event', (bus) => bus.emit('failed')],
  ['reject()', (bus) => bus.reject('a', boom)],
  ['the timeout', () => jest.advanceTimersByTime(50)],
  ['an abort', (_bus, _wait, controller) => controller.abort()],
  ['cancel()', (_bus, wait) => wait.cancel()],
  ['close()', (bus) => bus.close()],
])('waitFor() removes all listeners and timers after %s', async (_, end) => {
  jest.useFakeTimers();
  const bus = new TypedEventBus();
  const controller = new AbortController();
  const held = () => ({
    eventNames: bus.eventNames().length,
    timers: jest.getTimerCount(),
    abortListeners: getEventListeners(controller.signal, 'abort').length,
  });
  const wait = bus.waitFor('a', {
    timeout: 50,
    signal: controller.signal,
    rejectOn: 'failed',
    match: { id: 1 },
  });
  expect(held()).toEqual({ eventNames: 2, timers: 1, abortListeners: 1 });
  await Promise.allSettled([wait, end(bus, wait, controller)]);
  expect(held()).toEqual({ eventNames: 0, timers: 0, abortListeners: 0 });
});

describe('the timeout option of a wait', () => {
  it('rejects waitFor() with an error that counts the events skipped by the match and filter options', async () => {
    const bus = new TypedEventBus({ waitTimeout: 1 });
    // An event from before the wait began must not be counted.
    bus.waitFor('order.paid', { match: { id: 9 }, timeout: Infinity });
    bus.emit('order.paid', { id: 0 });
    const wait = bus.waitFor('order.paid', { match: { id: 1 }, filter: ({ ok }) => ok });
    for (const id of [1, 2, 3]) bus.emit('order.paid', { id });
    const error = await rejection(wait);
    expect(error).toBeInstanceOf(WaitTimeoutError);
    expect(error.message).toBe(
      'Timed out after 1 ms waiting for "order.paid" (2 passed over by match, 1 passed over by filter).',
    );
  });

  it('rejects with a stack trace that starts at the caller', async () => {
    const bus = new TypedEventBus({ waitTimeout: 1 });
    function checkout() {
      return bus.waitFor('order.paid');
    }
    const error = await rejection(checkout());
    expect(error.stack.split('\n')[1]).toMatch(/at checkout .*waiting\.spec/);
  });

  it('rejects waitForAll() with the names of the missing events', async () => {
    const bus = new TypedEventBus({ waitTimeout: 1 });
    const wait = bus.waitForAll(['a', 'b', 'c']);
    bus.emit('b');
    await expect(wait).rejects.toThrow('waiting for "a" and "c".');
  });

  it('rejects waitForMany() with the number of missing events', async () => {
    const bus = new TypedEventBus({ waitTimeout: 1 });
    const wait = bus.waitForMany('b', 3);
    bus.emit('b');
    await expect(wait).rejects.toThrow('waiting for 2 more of 3 "b".');
  });

  it('expires on time when longer than the 32-bit limit of setTimeout', async () => {
    jest.useFakeTimers();
    const bus = new TypedEventBus({ waitTimeout: 5 });
    const failure = rejection(bus.waitFor('long', { timeout: 2 ** 32 }));
    jest.advanceTimersByTime(2 ** 32 - 1);
    expect(bus.eventNames()).toEqual(['long']);
    jest.advanceTimersByTime(1);
    expect((await failure).name).toBe('WaitTimeoutError');
    expect(bus.eventNames()).toEqual([]);
  });

  it('never expires when set to Infinity', () => {
    jest.useFakeTimers();
    const bus = new TypedEventBus({ waitTimeout: 5 });
    bus.waitFor('endless', { timeout: Infinity });
    jest.advanceTimersByTime(2 ** 32);
    expect(bus.eventNames()).toEqual(['endless']);
  });
});

describe('the match option of waitFor()', () => {
  const key = Symbol('key');
  const map = new Map();
  it.each([
    [{ a: { b: 1 } }, { a: { b: 1, c: 2 }, d: 3 }, [{ a: { b: '1' } }, { a: null }, undefined, 5]],
    [{ id: undefined }, {}, [{ id: 1 }, { id: null }]],
    [{ at: new Date(5) }, { at: new Date(5) }, [{ at: new Date(6) }, { at: 5 }]],
    [{ tags: ['x'] }, { tags: ['x'] }, [{ tags: ['x', 'y'] }, { tags: [] }]],
    [{ raw: Buffer.from('a') }, { raw: Buffer.from('a') }, [{ raw: Buffer.from('ab') }]],
    [{ n: NaN }, { n: NaN }, [{ n: 0 }]],
    [{ map }, { map }, [{ map: new Map() }]],
    [{ inner: {} }, { inner: { a: 1 } }, [{ inner: 1 }]],
    [{ [key]: 1 }, { [key]: 1 }, [{ [key]: 2 }]],
    [
      { 'a.b': 1 },
      { 'a.b': 1 },
      [{ a: { b: 1 } }, Object.defineProperty({}, 'a.b', { get: throwing(boom) })],
    ],
    [7, 7, ['7']],
  ])(
    'set to %p, resolves only with a matching payload, from either a new or a retained event',
    async (match, hit, misses) => {
      const bus = new TypedEventBus({ retain: 'a' });
      const live = bus.waitFor('a', { match });
      const late = misses.map((miss) => {
        bus.emit('a', miss);
        return bus.waitFor('a', { match });
      });
      bus.emit('a', hit);
      for (const wait of [live, ...late, bus.waitFor('a', { match })]) expect(await wait).toBe(hit);
    },
  );

  it.each([1, 1000])(
    'reads a payload property only once when %i waitFor() calls are pending',
    (pending) => {
      const bus = new TypedEventBus();
      for (let id = 0; id < pending; id++) bus.waitFor('a', { match: { tenant: 't', id } });
      const get = jest.fn(() => 't');
      bus.emit('a', Object.defineProperty({ id: 0 }, 'tenant', { get }));
      expect(bus.listenerCount()).toBe(pending - 1);
      expect(get).toHaveBeenCalledTimes(1);
    },
  );
});

describe('the filter option of a wait', () => {
  it('keeps events in emit order when async filters resolve out of order', async () => {
    const bus = new TypedEventBus();
    const verdicts = [deferred<boolean>(), deferred<boolean>(), deferred<boolean>()];
    const wait = bus.waitForMany('a', 2, {
      filter: (n) => verdicts[n].promise,
      rejectOn: 'failed',
    });
    for (const n of [0, 1, 2]) bus.emit('a', n);
    bus.emit('failed');
    for (const n of [2, 1, 0]) verdicts[n].resolve(n !== 1);
    expect(await wait).toEqual([0, 2]);
  });

  it.each([
    ['throws', throwing(boom)],
    ['rejects', () => Promise.reject(boom)],
  ])('rejects only the wait whose filter %s', async (_, filter) => {
    const { bus, failures } = watchedBus();
    const broken = bus.waitFor('a', { filter });
    const sound = bus.waitFor('a');
    bus.emit('a', 1);
    expect(await rejection(broken)).toBe(boom);
    expect(await sound).toBe(1);
    expect(failures).toEqual([]);
  });

  it('rejects with BufferOverflowError when over 10,000 events queue behind a pending filter', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('a', { filter: never });
    for (let n = 0; n <= 10_000; n++) bus.emit('a');
    await expect(wait).rejects.toBeInstanceOf(BufferOverflowError);
  }, 30_000);
});

describe('the rejectOn option of waitFor()', () => {
  it('rejects with the payload if the payload is an Error', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('a', { rejectOn: 'x' });
    bus.emit('x', boom);
    await expect(wait).rejects.toBe(boom);
  });

  it('wraps any other payload in a FailureEventError that keeps the payload out of logs', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('a', { rejectOn: 'y.*' });
    bus.emit('y.z', 'secret');
    const error = await rejection(wait);
    expect(error).toBeInstanceOf(FailureEventError);
    expect(error.envelope).toEqual({ name: 'y.z', payload: 'secret', args: ['secret'] });
    expect(JSON.stringify(error)).not.toContain('secret');
    expect(error.stack).not.toContain('secret');
  });

  it('does not include "error" by default', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('a');
    expect(() => bus.emit('error', boom)).toThrow(boom);
    bus.emit('a', 1);
    expect(await wait).toBe(1);
  });

  it('is ignored for the name of the awaited event', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('a', { rejectOn: ['a'], match: 2 });
    bus.emit('a', 1);
    bus.emit('a', 2);
    expect(await wait).toBe(2);
  });
});

describe('the trigger option of waitFor()', () => {
  it('resolves with the event that the trigger emits, not with a retained event', async () => {
    const bus = new TypedEventBus({ retain: ['a'] });
    bus.emit('a', 'old');
    expect(await bus.waitFor('a', { trigger: () => bus.emit('a', 'new') })).toBe('new');
  });

  it('resolves only after the trigger finishes, ignoring a rejectOn event that follows the awaited event', async () => {
    const bus = new TypedEventBus();
    let finished = false;
    const trigger = async () => {
      bus.emit('a', 'new');
      bus.emit('failed');
      await turn();
      finished = true;
    };
    expect(await bus.waitFor('a', { trigger, rejectOn: 'failed' })).toBe('new');
    expect(finished).toBe(true);
  });

  it('rejects when the trigger throws', async () => {
    const bus = new TypedEventBus();
    await expect(bus.waitFor('a', { trigger: throwing(boom) })).rejects.toBe(boom);
  });

  it('rejects when the trigger rejects after emitting the event', async () => {
    const bus = new TypedEventBus();
    const trigger = () => {
      bus.emit('a');
      return Promise.reject(boom);
    };
    await expect(bus.waitFor('a', { trigger })).rejects.toBe(boom);
  });

  it('blames the trigger in the timeout error when the trigger hangs after emitting', async () => {
    const bus = new TypedEventBus();
    const trigger = () => {
      bus.emit('a');
      return never();
    };
    await expect(bus.waitFor('a', { trigger, timeout: 1 })).rejects.toThrow('its "trigger"');
  });

  it('reports a trigger failure to onError when the wait is already cancelled', async () => {
    const { bus, failures } = watchedBus();
    bus.waitFor('a', { trigger: () => Promise.reject(boom) }).cancel();
    await turn();
    expect(failures).toMatchObject([{ error: boom, handler: 'trigger' }]);
  });
});

describe('aborting waitFor()', () => {
  it('rejects for an already aborted signal, even if the event is retained', async () => {
    const bus = new TypedEventBus({ retain: 'a' });
    bus.emit('a');
    await expect(bus.waitFor('a', { signal: AbortSignal.abort(boom) })).rejects.toBe(boom);
  });

  it('does not run the trigger for an already aborted signal', async () => {
    const bus = new TypedEventBus();
    const trigger = jest.fn();
    await expect(bus.waitFor('a', { signal: AbortSignal.abort(boom), trigger })).rejects.toBe(boom);
    expect(trigger).not.toHaveBeenCalled();
  });

  it('rejects with an AbortError on cancel(), without an unhandled rejection', async () => {
    const wait = new TypedEventBus().waitFor('b');
    wait.cancel();
    await turn();
    expect((await rejection(wait)).name).toBe('AbortError');
  });

  it('rejects with the reason that is passed to cancel()', async () => {
    const wait = new TypedEventBus().waitFor('b');
    wait.cancel(boom);
    await turn();
    await expect(wait).rejects.toBe(boom);
  });
});

describe('argument validation', () => {
  const bus: any = new TypedEventBus();
  const circular: any = {};
  circular.self = circular;
  it.each([
    ['waitFor() without a name', () => bus.waitFor(undefined), /"selector" .* undefined/],
    [
      'waitFor() with a negative timeout',
      () => bus.waitFor('a', { timeout: -1 }),
      /"timeout" .* -1/,
    ],
    ['waitFor() with a NaN timeout', () => bus.waitFor('a', { timeout: NaN }), /"timeout" .* NaN/],
    ['waitFor() with a number as options', () => bus.waitFor('a', 500), /"options" .* 500/],
    [
      'waitFor() with undefined in rejectOn',
      () => bus.waitFor('a', { rejectOn: [undefined] }),
      /"rejectOn\[0\]"/,
    ],
    [
      "waitFor() with p-event's rejectionEvents",
      () => bus.waitFor('a', { rejectionEvents: [] }),
      /Use "rejectOn"/,
    ],
    ['waitFor() with a circular match', () => bus.waitFor('a', { match: circular }), /circular/],
    [
      'waitFor() with both envelope and multiArgs',
      () => bus.waitFor('a', { envelope: true, multiArgs: true }),
      /both/,
    ],
    ['waitForAny() with no names', () => bus.waitForAny([]), /"names" .* \[\]/],
    ['waitForAll() with no names', () => bus.waitForAll([]), /"names" .* \[\]/],
    ['waitForMany() with a fractional count', () => bus.waitForMany('a', 1.5), /"count" .* 1.5/],
  ])('%s rejects with InvalidArgumentError', async (_, act, message) => {
    const error = await rejection(act());
    expect(error).toBeInstanceOf(InvalidArgumentError);
    expect(error.message).toMatch(message);
    expect(bus.eventNames()).toEqual([]);
  });
});
