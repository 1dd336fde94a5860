import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import { HandlerTimeoutError } from 'nestjs-typed-events/core';
import { keptConsole } from '../../support/console.js';
import { manual, useFakeTime } from '../../support/flow.js';
import { deferred, never, range, rejection, throwing, watchedBus } from '../../support/helpers.js';

const advance = useFakeTime();
const boom = new Error('boom');

describe('the retry option', () => {
  it.each([
    ['throws', throwing, undefined, [0, 1000, 3000, 7000]],
    ['rejects', (error) => () => Promise.reject(error), 10, [0, 10, 30, 70]],
  ])(
    'retries a listener that %s with exponential backoff, reporting only the last failure',
    async (_, failing, delay, times) => {
      const { bus, failures } = watchedBus();
      const began = Date.now();
      const seen = [];
      const listener = ({ attempt }) => {
        seen.push(Date.now() - began);
        return failing(attempt)();
      };
      bus.on('a', listener, { retry: { attempts: 4, delay }, envelope: true });
      bus.emit('a');
      const attemptsWhenIdle = bus.idle().then(() => seen.length);
      await advance(60_000);
      expect(seen).toEqual(times);
      expect(await attemptsWhenIdle).toBe(4);
      expect(failures.map(({ error }) => error)).toEqual([4]);
    },
  );

  it("runs a retry in the emit's async context and resolves emitAsync() with the retry's result", async () => {
    const { bus } = watchedBus();
    const tenant = new AsyncLocalStorage();
    let attempts = 0;
    const listener = () => {
      if (++attempts < 3) throw boom;
      return tenant.getStore();
    };
    bus.on('a', listener, { retry: { attempts: 5 } });
    const result = tenant.run('acme', () => bus.emitAsync('a'));
    await advance(3000);
    tenant.disable();
    expect(await result).toEqual(['acme']);
  });

  it('runs the around hook for each attempt, numbered from 1 for each event', async () => {
    const attempts = [];
    const { bus } = watchedBus({
      around(next, { event }) {
        attempts.push(event.attempt);
        return next();
      },
    });
    const listener = () => {
      if (attempts.length < 3) throw boom;
    };
    bus.on('a', listener, { retry: { attempts: 5 } });
    const result = bus.emitAsync('a');
    await advance(3000);
    await result;
    expect(attempts).toEqual([1, 2, 3]);
    expect([...bus.emitEach('a')]).toEqual([undefined]);
    expect(attempts).toEqual([1, 2, 3, 1]);
  });

  it('finishes the retries of an event before starting the next event with the same key', async () => {
    const { bus } = watchedBus();
    const seen = [];
    const listener = (n) => {
      seen.push(n);
      throw boom;
    };
    bus.on('a', listener, { key: () => 0, retry: { attempts: 2 } });
    for (const n of [1, 2]) bus.emit('a', n);
    await advance(2000);
    expect(seen).toEqual([1, 1, 2, 2]);
  });

  it.each([
    ['returns false', (error) => error !== boom, boom],
    [
      'throws an error without a cause',
      throwing(new RangeError()),
      { name: 'RangeError', cause: boom },
    ],
    [
      'throws an error with a cause',
      throwing(new RangeError('', { cause: 'own' })),
      { cause: 'own' },
    ],
    ['throws a string', throwing('text'), 'text'],
    [
      "rethrows the listener's error",
      (error) => throwing(error)(),
      expect.not.objectContaining({ cause: boom }),
    ],
    [
      'returns a promise',
      () => Promise.reject(boom),
      { message: expect.stringContaining('must be synchronous'), cause: boom },
    ],
  ])('stops retrying if retry.when %s', async (_, when: any, error) => {
    const { bus, failures } = watchedBus();
    const listener = jest.fn(throwing(boom));
    bus.on('a', listener, { retry: { attempts: 3, when }, suppressErrors: true });
    expect(await bus.emitAsync('a')).toEqual([undefined]);
    expect(listener).toHaveBeenCalledTimes(1);
    expect(failures).toMatchObject([{ error }]);
  });

  it('retries without waiting for the backoff delay during close()', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', ({ attempt }) => (attempt < 3 ? throwing(boom)() : 'done'), {
      retry: { attempts: 3, delay: 3_600_000 },
      envelope: true,
    });
    const result = bus.emitAsync('a');
    await bus.close();
    expect(await result).toEqual(['done']);
    expect(failures).toEqual([]);
  });

  it('does not retry a call that fails after close() has timed out', async () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const { bus, failures } = watchedBus();
    const { listener, started, fail } = manual();
    bus.on('a', listener, { retry: { attempts: 3, delay: 3_600_000 } });
    bus.emit('a', 1);
    await bus.close({ timeout: 1 });
    await fail(1, boom);
    warn.mockRestore();
    expect(started).toEqual([1]);
    expect(failures.map(({ error }) => error.name)).toEqual(['BusClosedError', 'Error']);
  });
});

describe('retry.delay as a function', () => {
  it('computes each delay from the attempt number and the error, with no added backoff', async () => {
    const { bus } = watchedBus();
    const began = Date.now();
    const times = [];
    const delay = jest.fn((attempt: number, _error) => 100 - 10 * attempt);
    const listener = () => {
      times.push(Date.now() - began);
      throw boom;
    };
    bus.on('a', listener, { retry: { attempts: 3, delay } });
    bus.emit('a');
    await advance(1000);
    expect(times).toEqual([0, 90, 170]);
    expect(delay.mock.calls).toEqual([
      [1, boom],
      [2, boom],
    ]);
  });

  it('retries immediately if the function returns a negative delay', async () => {
    const { bus } = watchedBus();
    const retry = { attempts: 2, delay: () => -5 };
    bus.on('a', ({ attempt }) => attempt > 1 || throwing(boom)(), { retry, envelope: true });
    const result = bus.emitAsync('a');
    await advance(0);
    expect(await result).toEqual([true]);
  });

  it.each([
    ['returns NaN', () => NaN, 'must be a finite number of milliseconds, 0 or more, but is NaN'],
    ['returns undefined', () => undefined, 'but is undefined'],
    ['returns a promise', async () => 1, '"delay" of "retry" must be synchronous'],
    ['throws', throwing(new RangeError('no header')), 'no header'],
  ])(
    "rejects emitAsync() with the listener's error as the cause if the function %s",
    async (_, delay: any, message) => {
      const { bus } = watchedBus();
      bus.on('a', throwing(boom), { retry: { attempts: 3, delay } });
      expect(await rejection(bus.emitAsync('a'))).toMatchObject({
        message: expect.stringContaining(message),
        cause: boom,
      });
    },
  );
});

describe('retry.attempts: Infinity', () => {
  const retry = { attempts: Infinity, delay: () => 1000 };

  it('retries until the listener succeeds', async () => {
    const { bus } = watchedBus();
    bus.on('a', ({ attempt }) => (attempt < 200 ? throwing(boom)() : attempt), {
      retry,
      envelope: true,
    });
    const result = bus.emitAsync('a');
    await advance(200_000);
    expect(await result).toEqual([200]);
  });

  it('reports the failure of one final attempt during close()', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', ({ attempt }) => Promise.reject(attempt), { retry, envelope: true });
    bus.emit('a');
    await advance(2500);
    await bus.close();
    expect(failures.map(({ error }) => error)).toEqual([4]);
  });
});

describe('calls that are waiting for a retry', () => {
  const logs = keptConsole();
  const failFirst = ({ attempt }) => attempt === 1 && Promise.reject(boom);

  it('count towards maxQueued until the retry runs', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', failFirst, { retry: { attempts: 2 }, maxQueued: 2, envelope: true });
    for (const payloads of [range(3), [3, 4]]) {
      payloads.forEach((n) => bus.emit('a', n));
      await advance(1000);
    }
    expect(failures).toMatchObject([
      { event: { payload: 2 }, error: { name: 'BufferOverflowError', cause: boom } },
    ]);
    expect(failures[0].error.message).toContain('wait for a retry. Raise "maxQueued"');
  });

  it('are never dropped when maxQueued is not set, but one error is logged when 10,000 are waiting', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', failFirst, { retry: { attempts: 2 }, envelope: true });
    range(9999).forEach((n) => bus.emit('a', n));
    await advance(0);
    expect(logs.error).toEqual([]);
    range(5).forEach((n) => bus.emit('a', n));
    await advance(0);
    await bus.close();
    expect(logs.error).toEqual([expect.stringMatching(/^10000 calls of failFirst.*"maxQueued"/)]);
    expect(failures).toEqual([]);
  }, 30_000);
});

describe('the timeout option of a listener', () => {
  /** Emits to a listener that hangs on both attempts at the first event, and then succeeds. */
  function emitToHangingListener() {
    const { bus, failures } = watchedBus();
    const signals = [];
    const slow = ({ signal }) => {
      signals.push(signal);
      return signals.length < 3 ? never() : Promise.resolve('done');
    };
    bus.on('a', slow, { timeout: 50, envelope: true, retry: { attempts: 2, delay: 0 } });
    return { bus, failures, signals, failure: rejection(bus.emitAsync('a')) };
  }

  it('rejects emitAsync() with HandlerTimeoutError when every attempt times out', async () => {
    const { failures, failure } = emitToHangingListener();
    await advance(109);
    const error = await failure;
    expect(error).toBeInstanceOf(HandlerTimeoutError);
    expect(error.message).toMatch(/^slow outlasted.*50 ms on "a".*signal/);
    expect(failures).toEqual([]);
  });

  it('aborts only the signal of the attempt that timed out', async () => {
    const { bus, failures, signals, failure } = emitToHangingListener();
    await advance(49);
    expect(signals[0].aborted).toBe(false);
    await advance(60);
    expect(signals[1].reason).toEqual(await failure);
    expect(await bus.emitAsync('a')).toEqual(['done']);
    expect(signals[2].aborted).toBe(false);
    expect(failures).toEqual([]);
    expect(jest.getTimerCount()).toBe(0);
  });

  it('passes on the result or error of a listener that finishes in time', async () => {
    const { bus } = watchedBus();
    bus.on('a', (n) => (n ? Promise.reject(boom) : 'at once'), { timeout: 50 });
    expect([...bus.emitEach('a', 0)]).toEqual(['at once']);
    await expect(bus.emitAsync('a', 1)).rejects.toBe(boom);
    await advance(0);
    expect(jest.getTimerCount()).toBe(0);
  });

  it('starts no timer when set to Infinity', async () => {
    const { bus } = watchedBus();
    bus.on('a', never, { timeout: Infinity });
    bus.emit('a');
    await advance(0);
    expect(jest.getTimerCount()).toBe(0);
  });

  it.each([
    ['reports an unrelated error', () => boom, 2],
    ['reports a string', () => 'text', 2],
    ['ignores the abort reason', (reason) => reason, 1],
    ['ignores an AbortError', () => new DOMException('', 'AbortError'), 1],
    ['ignores a wrapped abort reason', (cause) => new Error('wrapped', { cause }), 1],
  ])('%s that the listener throws after timing out', async (_, errorOf, count) => {
    const { bus, failures } = watchedBus();
    const late = deferred();
    bus.on('a', () => late.promise, { timeout: 50 });
    bus.emit('a');
    await Promise.all([advance(50), bus.idle()]);
    late.reject(errorOf(failures[0].error));
    await advance(0);
    expect(failures).toHaveLength(count);
  });

  it('blocks retries and later events with the same key until the timed-out call settles', async () => {
    const { bus, failures } = watchedBus();
    const { listener, started, end } = manual();
    const options = { key: () => 0, timeout: 50, retry: { attempts: 2, delay: 0 }, envelope: true };
    bus.on('a', ({ payload, attempt }) => listener(`${payload}${attempt}`), options);
    for (const name of ['x', 'y']) bus.emit('a', name);
    await advance(1000);
    expect(started).toEqual(['x1']);
    await end('x1');
    await advance(1000);
    expect(started).toEqual(['x1', 'x2']);
    expect(failures).toHaveLength(1);
    await end('x2');
    expect(started).toEqual(['x1', 'x2', 'y1']);
  });

  it('gives up retrying if the timed-out call is still running after 30 s and concurrency allows no second call', async () => {
    const { bus } = watchedBus();
    const listener = jest.fn(never);
    bus.on('a', listener, { concurrency: 1, timeout: 50, retry: { attempts: 2, delay: 0 } });
    const failure = rejection(bus.emitAsync('a'));
    await advance(30_100);
    expect(await failure).toBeInstanceOf(HandlerTimeoutError);
    expect(listener).toHaveBeenCalledTimes(1);
  });

  it('with concurrency 2, lets a retry overlap the timed-out attempt, and frees the slot once both end', async () => {
    const { bus } = watchedBus();
    const { listener, started, end } = manual();
    const options = {
      concurrency: 2,
      timeout: 50,
      retry: { attempts: 2, delay: 0 },
      envelope: true,
    };
    bus.on('a', ({ payload, attempt }) => listener(`${payload}${attempt}`), options);
    for (const name of ['x', 'y', 'z']) bus.emit('a', name);
    await advance(1000);
    await end('x2');
    expect(started).toEqual(['x1', 'y1', 'x2', 'y2']);
    await end('x1');
    expect(started.at(-1)).toBe('z1');
  });
});
