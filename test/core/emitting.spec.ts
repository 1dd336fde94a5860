import { inspect } from 'node:util';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import {
  EventCycleError,
  FailureEventError,
  TypedEventBus,
  WaitTimeoutError,
} from 'nestjs-typed-events/core';
import { z } from 'zod';
import {
  deferred,
  never,
  range,
  rejection,
  throwing,
  turn,
  watchedBus,
} from '../support/helpers.js';

const boom = new Error('boom');

const spyOnErrorLog = () => jest.spyOn(console, 'error').mockImplementation(() => {});

afterEach(() => {
  jest.restoreAllMocks();
});

describe('emit()', () => {
  it('sends each listener error to onError without skipping later listeners', async () => {
    const { bus, failures } = watchedBus();
    const last = jest.fn();
    bus.on('a', function thrower() {
      throw boom;
    });
    bus.on('a', async function rejecter() {
      throw 'late';
    });
    bus.on('a', last);
    bus.emit('a', 1);
    await bus.idle();
    const event = { name: 'a', payload: 1, args: [1] };
    expect(failures).toEqual([
      { error: boom, handler: 'thrower', event },
      { error: 'late', handler: 'rejecter', event },
    ]);
    expect(last).toHaveBeenCalled();
  });

  it('logs the listener name, the escaped event name and the stack if there is no onError', () => {
    const log = spyOnErrorLog();
    const bus = new TypedEventBus();
    bus.on('**', function save() {
      throw new Error('boom');
    });
    bus.emit('a\nb');
    expect(log.mock.calls).toEqual([
      [expect.stringMatching(/^save failed on "a\\nb": Error: boom\n +at /)],
    ]);
  });

  it('keeps the payload out of the default error log', () => {
    const log = spyOnErrorLog();
    const bus = new TypedEventBus();
    bus.on('a', (payload) => {
      throw Object.assign(new Error('boom'), { payload });
    });
    bus.emit('a', { password: 'hunter2' });
    expect(log.mock.calls).toEqual([[expect.stringContaining('Error: boom')]]);
    expect(inspect(log.mock.calls)).not.toContain('hunter2');
  });

  it.each([
    ['throws', throwing(new Error('hook'))],
    ['rejects', () => Promise.reject(new Error('hook'))],
  ])('logs both the listener error and the hook error when onError %s', async (_, onError) => {
    const log = spyOnErrorLog();
    const bus = new TypedEventBus({ onError });
    const last = jest.fn();
    bus.on('a', throwing(boom));
    bus.on('a', last);
    bus.emit('a');
    await turn();
    expect(log.mock.calls).toEqual([
      [expect.stringContaining('boom')],
      [expect.stringContaining('hook')],
    ]);
    expect(last).toHaveBeenCalled();
  });

  it('gives onError the matching event for each of many overlapping async failures', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', async function failIfOdd(n) {
      for (let tick = 0; tick < n % 7; tick++) await undefined;
      if (n % 2) throw n;
    });
    // The second burst reuses the call records of the first burst.
    for (const start of [0, 600]) {
      for (let n = start; n < start + 600; n++) bus.emit('a', n);
      await bus.idle();
    }
    expect(failures).toHaveLength(600);
    expect(failures.filter(({ error, event }) => event.args[0] !== error)).toEqual([]);
  });
});

describe('an "error" event that every listener filters out', () => {
  function busThatIgnoresErrors() {
    const bus = new TypedEventBus();
    bus.waitFor('error', { match: { code: 'other' } });
    bus.on('error', () => {}, { filter: () => false });
    return bus;
  }

  it('makes emit() throw the Error given as the payload', () => {
    const bus = busThatIgnoresErrors();
    expect(() => bus.emit('error', boom)).toThrow(boom);
  });

  it('makes emit() throw a FailureEventError if the payload is not an Error', () => {
    const bus = busThatIgnoresErrors();
    expect(() => bus.emit('error', 'text')).toThrow(FailureEventError);
  });

  it('makes emitAsync() reject with the Error given as the payload', async () => {
    await expect(busThatIgnoresErrors().emitAsync('error', boom)).rejects.toBe(boom);
  });

  it('stops throwing once a wildcard listener is added', () => {
    const bus = busThatIgnoresErrors();
    expect(() => bus.emit('error', boom)).toThrow(boom);
    bus.on('**', () => {});
    expect(bus.emit('error', boom)).toBe(true);
  });
});

// From the second emit of a name with a single argument, the bus may take a fast path.
describe('a repeated emit() of the same event', () => {
  it.each(range(5))(
    'calls all five listeners even if the listener at index %i throws or rejects',
    async (failing) => {
      const { bus, failures } = watchedBus();
      const calls = [];
      for (const index of range(5)) {
        bus.on('a', function (this: unknown, failureMode) {
          calls.push({ index, thisArg: this });
          if (index !== failing) return undefined;
          if (failureMode === 'throw') throw boom;
          return Promise.reject(boom);
        });
      }
      const failureModes = ['throw', 'throw', 'reject'];
      for (const failureMode of failureModes) expect(bus.emit('a', failureMode)).toBe(true);
      await bus.idle();
      const callsPerEmit = range(5).map((index) => ({ index, thisArg: undefined }));
      expect(calls).toEqual(failureModes.flatMap(() => callsPerEmit));
      expect(failures).toMatchObject(
        failureModes.map((payload) => ({ error: boom, event: { payload } })),
      );
    },
  );

  it.each(range(5))(
    'passes the payload to the other listeners when the listener at index %i throws',
    (failing) => {
      const { bus, failures } = watchedBus();
      const calls = [];
      for (const index of range(5)) {
        bus.on('a', (payload) => {
          if (index === failing) throw index;
          calls.push({ payload, index });
        });
      }
      for (const payload of [1, 2]) bus.emit('a', payload);
      const others = range(5).filter((index) => index !== failing);
      expect(calls).toEqual(
        [1, 2].flatMap((payload) => others.map((index) => ({ payload, index }))),
      );
      expect(failures).toMatchObject([1, 2].map((n) => ({ error: failing, event: { args: [n] } })));
    },
  );

  function busAfterTwoEmits(name: string) {
    const { bus, failures } = watchedBus({ retain: 'kept', schemas: { n: z.number() } });
    bus.on('**', () => {});
    for (const payload of [1, 2]) bus.emit(name, payload);
    return { bus, failures };
  }

  it('still validates the payload against the schema', () => {
    const { bus } = busAfterTwoEmits('n');
    expect(() => bus.emit('n', 'three')).toThrow('fails its schema');
  });

  it('still updates the retained event', async () => {
    const { bus } = busAfterTwoEmits('kept');
    expect(await bus.waitFor('kept')).toBe(2);
  });

  it('still resolves waitFor()', async () => {
    const { bus } = busAfterTwoEmits('awaited');
    expect(await bus.waitFor('awaited', { trigger: () => bus.emit('awaited', 3) })).toBe(3);
  });

  it('still stops a listener that emits its own event in an endless loop', () => {
    const { bus, failures } = busAfterTwoEmits('loop');
    bus.on('loop', (n) => bus.emit('loop', n));
    bus.emit('loop', 1);
    expect(failures).toMatchObject([{ error: expect.any(EventCycleError) }]);
  });

  it.each(['around', 'debug'])('still calls the %s hook', (option) => {
    const hook = jest.fn();
    const bus = new TypedEventBus({ [option]: hook });
    bus.on('a', () => {});
    hook.mockClear();
    for (const n of [1, 2]) bus.emit('a', n);
    expect(hook).toHaveBeenCalledTimes(2);
  });
});

describe('emitAsync()', () => {
  it('resolves with the results of concurrent listeners in subscription order', async () => {
    const bus = new TypedEventBus();
    const slow = deferred<string>();
    bus.on('a', () => slow.promise);
    // The first listener can finish only after the second listener has started.
    bus.on('a', () => {
      slow.resolve('slow');
      return 'quick';
    });
    expect(await bus.emitAsync('a')).toEqual(['slow', 'quick']);
  });

  it('leaves waitFor() calls, observe() subscribers and filtered-out listeners out of the results', async () => {
    const bus = new TypedEventBus();
    bus.waitFor('a');
    bus.observe('a').subscribe();
    bus.on('a', () => 'skipped', { filter: () => false });
    bus.on('a', () => 'result');
    expect(await bus.emitAsync('a')).toEqual(['result']);
  });

  it('resolves with an empty array for an event without listeners', async () => {
    expect(await new TypedEventBus().emitAsync('nobody')).toEqual([]);
  });

  it("rejects with a single listener's error only after all listeners have settled", async () => {
    const { bus, failures } = watchedBus();
    let finished = false;
    bus.on('a', throwing(boom));
    bus.on('a', () => turn().then(() => (finished = true)));
    await expect(bus.emitAsync('a')).rejects.toBe(boom);
    expect(finished).toBe(true);
    expect(failures).toEqual([]);
  });

  it('rejects with an AggregateError in subscription order when several listeners fail', async () => {
    const bus = new TypedEventBus();
    bus.on('a', () => turn().then(throwing('first')));
    bus.on('a', throwing('second'));
    const error = await rejection(bus.emitAsync('a'));
    expect(error.name).toBe('AggregateError');
    expect(error.errors).toEqual(['first', 'second']);
  });
});

describe.each(['emitAsync', 'emitSerial'])('%s() with a failing listener', (method) => {
  it('calls onError if the caller ignores the promise', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', async function save() {
      throw boom;
    });
    bus[method]('a');
    await bus.idle();
    expect(failures).toMatchObject([{ error: boom, handler: 'save' }]);
  });

  it.each([
    ['awaited', async (emit) => void (await emit())],
    ['returned from an async function', async (emit) => emit()],
    ['returned from a then() callback', (emit) => Promise.resolve().then(emit)],
    ['passed to Promise.all()', (emit) => Promise.all([emit()])],
  ])('rejects instead of calling onError if the promise is %s', async (_, consume) => {
    const { bus, failures } = watchedBus();
    bus.on('a', throwing(boom));
    await expect(consume(() => bus[method]('a'))).rejects.toBe(boom);
    await bus.idle();
    expect(failures).toEqual([]);
  });
});

describe('emitSerial()', () => {
  it('starts each listener after the previous listener has settled', async () => {
    const bus = new TypedEventBus();
    const steps = [];
    for (const n of [1, 2]) {
      bus.on('a', async () => {
        steps.push(`start ${n}`);
        await turn();
        steps.push(`end ${n}`);
        return `async ${n}`;
      });
      bus.on('a', () => 'sync');
    }
    const results = bus.emitSerial('a');
    // idle() must not resolve in the gap between two listeners.
    await bus.idle();
    expect(steps).toEqual(['start 1', 'end 1', 'start 2', 'end 2']);
    expect(await results).toEqual(['async 1', 'sync', 'async 2', 'sync']);
  });

  it('stops at the first error and leaves a later once() listener subscribed', async () => {
    const bus = new TypedEventBus();
    const later = jest.fn();
    bus.on('a', () => Promise.reject(boom));
    bus.once('a', later);
    await expect(bus.emitSerial('a')).rejects.toBe(boom);
    expect(later).not.toHaveBeenCalled();
    expect(bus.listenerCount()).toBe(2);
  });
});

describe('emitEach()', () => {
  it('calls a listener only when the iteration reaches that listener', () => {
    const bus = new TypedEventBus();
    const first = jest.fn(() => 1);
    const second = jest.fn(() => 2);
    const third = jest.fn(() => 3);
    for (const listener of [first, second, third]) bus.on('a', listener);
    const results = bus.emitEach('a');
    expect(first).not.toHaveBeenCalled();
    for (const result of results) if (result === 2) break;
    expect(first).toHaveBeenCalledTimes(1);
    expect(second).toHaveBeenCalledTimes(1);
    expect(third).not.toHaveBeenCalled();
  });

  it('throws from next() instead of calling onError when a listener throws', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', throwing(boom));
    expect(() => bus.emitEach('a').next()).toThrow(boom);
    await bus.idle();
    expect(failures).toEqual([]);
  });

  it('fails a `for await` loop instead of calling onError when a listener rejects', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', () => Promise.reject(boom));
    const consume = async () => {
      for await (const _ of bus.emitEach('a'));
    };
    await expect(consume()).rejects.toBe(boom);
    await bus.idle();
    expect(failures).toEqual([]);
  });

  it('calls onError for a listener that rejects after losing a Promise.race()', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', async () => 'winner');
    bus.on('a', () => turn().then(throwing(boom)));
    expect(await Promise.race(bus.emitEach('a'))).toBe('winner');
    await bus.idle();
    expect(failures).toMatchObject([{ error: boom }]);
  });

  it('calls onError if the caller ignores a yielded promise that rejects', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', () => Promise.reject(boom));
    bus.emitEach('a').next();
    await bus.idle();
    expect(failures).toMatchObject([{ error: boom }]);
  });
});

describe('idle() after emit()', () => {
  function busWithTwoStuckCalls() {
    const bus = new TypedEventBus();
    bus.on('a', never);
    bus.emit('a');
    bus.emit('a');
    return bus;
  }

  it('waits for the listeners of follow-up events', async () => {
    const bus = new TypedEventBus();
    let done = false;
    bus.on('a', () => turn().then(() => bus.emit('b')));
    bus.on('b', () => turn().then(() => (done = true)));
    bus.emit('a');
    await bus.idle();
    expect(done).toBe(true);
  });

  it('times out with a WaitTimeoutError that names the running listener', async () => {
    const error = await rejection(busWithTwoStuckCalls().idle({ timeout: 1 }));
    expect(error).toBeInstanceOf(WaitTimeoutError);
    expect(error.message).toContain('never on "a" (2 calls)');
  });

  it('rejects current and later calls with the reason of an aborted signal', async () => {
    const bus = busWithTwoStuckCalls();
    const controller = new AbortController();
    const idle = bus.idle({ signal: controller.signal });
    controller.abort(boom);
    await expect(idle).rejects.toBe(boom);
    await expect(bus.idle({ signal: controller.signal })).rejects.toBe(boom);
  });
});

describe('close() after emit()', () => {
  /** Closes the bus, twice, while a listener on "a" is about to emit "b". */
  async function closeDuringEmit(bus) {
    bus.on('a', () => turn().then(() => bus.emit('b', 'in time')));
    bus.emit('a');
    await bus.close();
    await bus.close();
  }

  it('lets a running listener resolve a pending waitFor()', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('b');
    await closeDuringEmit(bus);
    expect(await wait).toBe('in time');
  });

  it('rejects pending and later waitFor() calls', async () => {
    const bus = new TypedEventBus();
    const wait = bus.waitFor('c');
    await closeDuringEmit(bus);
    await expect(wait).rejects.toThrow('The bus closed while waiting for "c".');
    await expect(bus.waitFor('c')).rejects.toMatchObject({ name: 'BusClosedError' });
  });

  it('ends open and later iterate() streams', async () => {
    const bus = new TypedEventBus();
    const stream = bus.iterate('c');
    await closeDuringEmit(bus);
    expect(await stream.next()).toMatchObject({ done: true });
    expect(await bus.iterate('c').next()).toMatchObject({ done: true });
  });

  it('removes all listeners, including pending waits and streams', async () => {
    const bus = new TypedEventBus();
    const wait = rejection(bus.waitFor('c'));
    bus.iterate('c');
    await closeDuringEmit(bus);
    await wait;
    expect(bus.listenerCount()).toBe(0);
  });

  it('drops later emits with a single logged error', async () => {
    const log = spyOnErrorLog();
    const bus = new TypedEventBus();
    await closeDuringEmit(bus);
    expect(bus.emit('a')).toBe(false);
    expect(bus.emit('b')).toBe(false);
    expect(log.mock.calls).toEqual([
      [expect.stringContaining('"a" was emitted after the bus closed')],
    ]);
  });

  it('makes a later on() throw', async () => {
    const bus = new TypedEventBus();
    await closeDuringEmit(bus);
    expect(() => bus.on('a', () => {})).toThrow('the bus is closed');
  });
});
