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

it('resolves each wait with what it asked for', async () => {
  const bus = new TypedEventBus();
  const waits = [
    bus.waitFor('a'),
    bus.waitFor('a', { multiArgs: true }),
    bus.waitFor('*', { envelope: true }),
    bus.waitForAny(['b', 'a']),
    bus.waitForAll(['b', 'a', 'b']),
    bus.waitForAll(['b', 'a'], { multiArgs: true }),
    bus.waitForMany(['a', 'b', '*'], 3),
  ];
  bus.emit('a', 1, 2);
  bus.emit('a', 3);
  bus.emit('b', 4);
  const envelope = { name: 'a', payload: 1, args: [1, 2] };
  expect(await Promise.all(waits)).toEqual([
    1,
    [1, 2],
    envelope,
    envelope,
    [4, 1, 4],
    [[4], [1, 2]],
    [1, 3, 4],
  ]);
  expect(bus.eventNames()).toEqual([]);
});

it.each([
  ['an event', (bus) => bus.emit('a', { id: 1 })],
  ['rejectOn', (bus) => bus.emit('failed')],
  ['reject', (bus) => bus.reject('a', boom)],
  ['the timeout', () => jest.advanceTimersByTime(50)],
  ['an abort', (_bus, _wait, controller) => controller.abort()],
  ['cancel', (_bus, wait) => wait.cancel()],
  ['close', (bus) => bus.close()],
])('releases its listeners, timer and abort listener after %s', async (_, end) => {
  jest.useFakeTimers();
  const bus = new TypedEventBus();
  const controller = new AbortController();
  const held = () => [
    bus.eventNames().length,
    jest.getTimerCount(),
    getEventListeners(controller.signal, 'abort').length,
  ];
  const wait = bus.waitFor('a', {
    timeout: 50,
    signal: controller.signal,
    rejectOn: 'failed',
    match: { id: 1 },
  });
  expect(held()).toEqual([2, 1, 1]);
  await Promise.allSettled([wait, end(bus, wait, controller)]);
  expect(held()).toEqual([0, 0, 0]);
});

describe('timeout', () => {
  it('names what is missing and what was passed over, with the stack of the caller', async () => {
    const bus = new TypedEventBus({ waitTimeout: 1 });
    function checkout() {
      return bus.waitFor('order.paid', { match: { id: 1 }, filter: ({ ok }) => ok });
    }
    bus.waitFor('order.paid', { match: { id: 9 }, timeout: Infinity });
    bus.emit('order.paid', { id: 0 });
    const waits = [checkout(), bus.waitForAll(['a', 'b', 'c']), bus.waitForMany('b', 3)].map(
      rejection,
    );
    for (const id of [1, 2, 3]) bus.emit('order.paid', { id });
    bus.emit('b');
    const [one, all, many] = await Promise.all(waits);
    expect(one).toBeInstanceOf(WaitTimeoutError);
    expect(one.message).toBe(
      'Timed out after 1 ms waiting for "order.paid" (2 passed over by match, 1 passed over by filter).',
    );
    expect(one.stack.split('\n')[1]).toMatch(/at checkout .*waiting\.spec/);
    expect(all.message).toContain('waiting for "a" and "c".');
    expect(many.message).toContain('waiting for 2 more of 3 "b".');
  });

  it('does not fire early beyond the range of setTimeout, nor at all for Infinity', async () => {
    jest.useFakeTimers();
    const bus = new TypedEventBus({ waitTimeout: 5 });
    const long = rejection(bus.waitFor('long', { timeout: 2 ** 32 }));
    bus.waitFor('endless', { timeout: Infinity });
    jest.advanceTimersByTime(2 ** 32 - 1);
    expect(bus.eventNames()).toEqual(['long', 'endless']);
    jest.advanceTimersByTime(1);
    expect([(await long).name, bus.eventNames()]).toEqual(['WaitTimeoutError', ['endless']]);
  });
});

describe('match', () => {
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
  ])('%p', async (match, hit, misses) => {
    const bus = new TypedEventBus({ retain: 'a' });
    const live = bus.waitFor('a', { match });
    const late = misses.map((miss) => (bus.emit('a', miss), bus.waitFor('a', { match })));
    bus.emit('a', hit);
    for (const wait of [live, ...late, bus.waitFor('a', { match })]) expect(await wait).toBe(hit);
  });

  it('reads a payload as often with a thousand waits pending as with one', () => {
    const reads = [1, 1000].map((pending) => {
      const bus = new TypedEventBus();
      for (let id = 0; id < pending; id++) bus.waitFor('a', { match: { tenant: 't', id } });
      const get = jest.fn(() => 't');
      bus.emit('a', Object.defineProperty({ id: 0 }, 'tenant', { get }));
      expect(bus.listenerCount()).toBe(pending - 1);
      return get.mock.calls.length;
    });
    expect(reads).toEqual([1, 1]);
  });
});

describe('filter', () => {
  it('keeps the order of the events, whichever verdict comes first', async () => {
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

  it.each([throwing(boom), () => Promise.reject(boom)])(
    'rejects only its wait (%#)',
    async (filter) => {
      const { bus, failures } = watchedBus();
      const [broken, sound] = [bus.waitFor('a', { filter }), bus.waitFor('a')];
      bus.emit('a', 1);
      expect([await rejection(broken), await sound, failures]).toEqual([boom, 1, []]);
    },
  );

  it('bounds the events that queue behind one that never answers', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('a', { filter: never });
    for (let n = 0; n <= 10_000; n++) bus.emit('a');
    await expect(wait).rejects.toBeInstanceOf(BufferOverflowError);
  });
});

describe('rejectOn', () => {
  it('rejects with an Error payload, or with an error that carries the envelope', async () => {
    const bus = new TypedEventBus();
    const waits = ['x', 'y.*'].map((rejectOn) => rejection(bus.waitFor('a', { rejectOn })));
    bus.emit('x', boom);
    bus.emit('y.z', 'secret');
    const [plain, wrapped] = await Promise.all(waits);
    expect(plain).toBe(boom);
    expect(wrapped).toBeInstanceOf(FailureEventError);
    expect(wrapped.envelope).toEqual({ name: 'y.z', payload: 'secret', args: ['secret'] });
    expect(JSON.stringify(wrapped) + wrapped.stack).not.toContain('secret');
  });

  it('has no default, and lets an event in both lists resolve', async () => {
    const bus = new TypedEventBus();
    const waits = [bus.waitFor('a'), bus.waitFor('a', { rejectOn: ['a'], match: 2 })];
    expect(() => bus.emit('error', boom)).toThrow(boom);
    bus.emit('a', 1);
    bus.emit('a', 2);
    expect(await Promise.all(waits)).toEqual([1, 2]);
  });
});

describe('trigger', () => {
  it('runs once subscribed, ignores the past, and is itself awaited', async () => {
    const bus = new TypedEventBus({ retain: ['a'] });
    bus.emit('a', 'old');
    let finished = false;
    const trigger = async () => {
      bus.emit('a', 'new');
      bus.emit('failed');
      await turn();
      finished = true;
    };
    expect([await bus.waitFor('a', { trigger, rejectOn: 'failed' }), finished]).toEqual([
      'new',
      true,
    ]);
  });

  it('fails the wait, even after the event, and is named by a timeout', async () => {
    const bus = new TypedEventBus();
    await expect(bus.waitFor('a', { trigger: throwing(boom) })).rejects.toBe(boom);
    const emitThen = (next) => () => (bus.emit('a'), next());
    await expect(bus.waitFor('a', { trigger: emitThen(() => Promise.reject(boom)) })).rejects.toBe(
      boom,
    );
    await expect(bus.waitFor('a', { trigger: emitThen(never), timeout: 1 })).rejects.toThrow(
      'its "trigger"',
    );
  });

  it('sends its failure to onError when the wait has already rejected', async () => {
    const { bus, failures } = watchedBus();
    bus.waitFor('a', { trigger: () => Promise.reject(boom) }).cancel();
    await turn();
    expect(failures).toMatchObject([{ error: boom, handler: 'trigger' }]);
  });
});

it('rejects on an aborted signal at once, and on cancel', async () => {
  const bus = new TypedEventBus({ retain: 'a' });
  const trigger = jest.fn();
  bus.emit('a');
  await expect(bus.waitFor('a', { signal: AbortSignal.abort(boom) })).rejects.toBe(boom);
  await expect(bus.waitFor('a', { signal: AbortSignal.abort(boom), trigger })).rejects.toBe(boom);
  const waits = [bus.waitFor('b'), bus.waitFor('b')];
  waits[0].cancel();
  waits[1].cancel(boom);
  await turn();
  expect([(await rejection(waits[0])).name, await rejection(waits[1])]).toEqual([
    'AbortError',
    boom,
  ]);
  expect(trigger).not.toHaveBeenCalled();
});

describe('remembered events', () => {
  it('answer later waits with the latest, unless past is off or they are forgotten', async () => {
    const bus = new TypedEventBus({ retain: ['a', 'b.*'], waitTimeout: 1 });
    for (const [name, n] of [
      ['a', 1],
      ['a', 2],
      ['b.c', 3],
      ['other', 4],
    ] as const)
      bus.emit(name, n);
    expect(await bus.waitFor('a')).toBe(2);
    expect(await bus.waitFor('**')).toBe(3);
    expect(await bus.waitFor('**', { filter: async (n) => n < 3 })).toBe(2);
    expect(await bus.waitForAll(['b.c', 'a'])).toEqual([3, 2]);
    const many = bus.waitForMany('**', 3);
    bus.emit('other', 5);
    expect(await many).toEqual([2, 3, 5]);
    await expect(bus.waitFor('a', { past: false })).rejects.toThrow(WaitTimeoutError);
    await expect(bus.waitFor('other')).rejects.toThrow(WaitTimeoutError);
    await expect(bus.waitFor('other', { rejectOn: 'a' })).rejects.toThrow(FailureEventError);
    bus.forget('a');
    await expect(bus.waitForAll(['a', 'b.c'])).rejects.toThrow('waiting for "a".');
    bus.forget();
    await expect(bus.waitFor('b.c')).rejects.toThrow(WaitTimeoutError);
  });

  it('reject fails pending waits, and later ones of a retained name until it is emitted', async () => {
    const bus = new TypedEventBus({ retain: ['db'], waitTimeout: 1 });
    const [pending, partlyDone] = [bus.waitFor('cache'), bus.waitForAll(['db', 'queue'])];
    bus.emit('db', 'up');
    bus.reject('db', boom);
    bus.reject('cache', boom);
    bus.emit('queue', 'up');
    expect([await rejection(pending), await partlyDone]).toEqual([boom, ['up', 'up']]);
    await expect(bus.waitFor('db')).rejects.toBe(boom);
    await expect(bus.waitFor('cache')).rejects.toThrow(WaitTimeoutError);
    bus.emit('db', 'again');
    expect(await bus.waitFor('db')).toBe('again');
  });
});

describe('bad arguments', () => {
  const bus: any = new TypedEventBus();
  const circular: any = {};
  circular.self = circular;
  it.each([
    [() => bus.waitFor(undefined), /"selector" .* undefined/],
    [() => bus.waitFor('a', { timeout: -1 }), /"timeout" .* -1/],
    [() => bus.waitFor('a', { timeout: NaN }), /"timeout" .* NaN/],
    [() => bus.waitFor('a', 500), /"options" .* 500/],
    [() => bus.waitFor('a', { rejectOn: [undefined] }), /"rejectOn\[0\]"/],
    [() => bus.waitFor('a', { rejectionEvents: [] }), /Use "rejectOn"/],
    [() => bus.waitFor('a', { match: circular }), /circular/],
    [() => bus.waitFor('a', { envelope: true, multiArgs: true }), /both/],
    [() => bus.waitForAny([]), /"names" .* \[\]/],
    [() => bus.waitForAll([]), /"names" .* \[\]/],
    [() => bus.waitForMany('a', 1.5), /"count" .* 1.5/],
  ])('%#: %p', async (act, message) => {
    const error = await rejection(act());
    expect(error).toBeInstanceOf(InvalidArgumentError);
    expect(error.message).toMatch(message);
    expect(bus.eventNames()).toEqual([]);
  });
});
