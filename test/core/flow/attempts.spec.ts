import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import { HandlerTimeoutError } from 'nestjs-typed-events/core';
import { keptConsole } from '../../support/console.js';
import { manual, useFakeTime } from '../../support/flow.js';
import { deferred, never, range, rejection, throwing, watchedBus } from '../../support/helpers.js';

const advance = useFakeTime();
const boom = new Error('boom');

describe('retry', () => {
  it.each([
    ['throws', throwing, undefined, [0, 1000, 3000, 7000]],
    ['rejects', (error) => () => Promise.reject(error), 10, [0, 10, 30, 70]],
  ])(
    'doubles its delay, and reports the last failure of a listener that %s',
    async (_, failing, delay, times) => {
      const [{ bus, failures }, began, seen] = [watchedBus(), Date.now(), []];
      const listener = ({ attempt }) => (seen.push(Date.now() - began), failing(attempt)());
      bus.on('a', listener, { retry: { attempts: 4, delay }, envelope: true });
      bus.emit('a');
      const idle = bus.idle().then(() => seen.length);
      await advance(60_000);
      expect([seen, await idle, failures.map(({ error }) => error)]).toEqual([times, 4, [4]]);
    },
  );

  it("gives an awaited emit the result, in that emit's context, with around for each attempt", async () => {
    const [tenant, attempts] = [new AsyncLocalStorage(), []];
    const { bus } = watchedBus({
      around: (next, { event }) => (attempts.push(event.attempt), next()),
    });
    bus.on('a', () => (attempts.length < 3 ? throwing(boom)() : tenant.getStore()), {
      retry: { attempts: 5 },
    });
    const result = tenant.run('acme', () => bus.emitAsync('a'));
    await advance(3000);
    tenant.disable();
    expect([await result, [...bus.emitEach('a')], attempts]).toEqual([
      ['acme'],
      [undefined],
      [1, 2, 3, 1],
    ]);
  });

  it('keeps its slot, so that order holds', async () => {
    const [{ bus }, seen] = [watchedBus(), []];
    bus.on('a', (n) => (seen.push(n), throwing(boom)()), { key: () => 0, retry: { attempts: 2 } });
    for (const n of [1, 2]) bus.emit('a', n);
    await advance(2000);
    expect(seen).toEqual([1, 1, 2, 2]);
  });

  it.each([
    [(error) => error !== boom, boom],
    [throwing(new RangeError()), { name: 'RangeError', cause: boom }],
    [throwing(new RangeError('', { cause: 'own' })), { cause: 'own' }],
    [throwing('text'), 'text'],
    [(error) => throwing(error)(), expect.not.objectContaining({ cause: boom })],
    [
      () => Promise.reject(boom),
      { message: expect.stringContaining('must be synchronous'), cause: boom },
    ],
  ])('ends when its "when" says no or fails (%#)', async (when: any, error) => {
    const [{ bus, failures }, listener] = [watchedBus(), jest.fn(throwing(boom))];
    bus.on('a', listener, { retry: { attempts: 3, when }, suppressErrors: true });
    expect(await bus.emitAsync('a')).toEqual([undefined]);
    expect([listener.mock.calls.length, failures]).toMatchObject([1, [{ error }]]);
  });

  it('skips its delays at shutdown, and stops when that gives up', async () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const [{ bus, failures }, { listener, started, fail }] = [watchedBus(), manual()];
    const retry = { attempts: 3, delay: 3_600_000 };
    bus.on('a', ({ attempt }) => (attempt < 3 ? throwing(boom)() : 'done'), {
      retry,
      envelope: true,
    });
    bus.on('b', listener, { retry });
    const result = bus.emitAsync('a');
    bus.emit('b', 1);
    await bus.close({ timeout: 200 });
    await fail(1, boom);
    warn.mockRestore();
    expect([await result, started, failures.map(({ error }) => error.name)]).toEqual([
      ['done'],
      [1],
      ['BusClosedError', 'Error'],
    ]);
  });
});

describe('retry.delay as a function', () => {
  it('is given the failed attempt and its error, and returns the whole delay', async () => {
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

  it('retries at once after a negative result', async () => {
    const { bus } = watchedBus();
    const retry = { attempts: 2, delay: () => -5 };
    bus.on('a', ({ attempt }) => attempt > 1 || throwing(boom)(), { retry, envelope: true });
    const result = bus.emitAsync('a');
    await advance(0);
    expect(await result).toEqual([true]);
  });

  it.each([
    [() => NaN, 'must be a finite number of milliseconds, 0 or more, but is NaN'],
    [() => undefined, 'but is undefined'],
    [async () => 1, '"delay" of "retry" must be synchronous'],
    [throwing(new RangeError('no header')), 'no header'],
  ])("fails the call with the listener's error as the cause (%#)", async (delay: any, message) => {
    const { bus } = watchedBus();
    bus.on('a', throwing(boom), { retry: { attempts: 3, delay } });
    expect(await rejection(bus.emitAsync('a'))).toMatchObject({
      message: expect.stringContaining(message),
      cause: boom,
    });
  });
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

  it("makes one last attempt at shutdown, and reports that attempt's failure", async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', ({ attempt }) => Promise.reject(attempt), { retry, envelope: true });
    bus.emit('a');
    await advance(2500);
    await bus.close();
    expect(failures.map(({ error }) => error)).toEqual([4]);
  });
});

describe('the calls that wait for a retry', () => {
  const logs = keptConsole();
  const failFirst = ({ attempt }) => attempt === 1 && Promise.reject(boom);

  it('are bounded by maxQueued, and make room as they are retried', async () => {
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

  it('are all kept without maxQueued, with one error logged at 10,000', async () => {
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
  });
});

describe('timeout', () => {
  it('fails an attempt that takes longer, and aborts its signal alone', async () => {
    const [{ bus, failures }, signals] = [watchedBus(), []];
    const slow = ({ signal }) => (signals.push(signal) < 3 ? never() : Promise.resolve('done'));
    bus.on('a', slow, { timeout: 50, envelope: true, retry: { attempts: 2, delay: 0 } });
    const failure = rejection(bus.emitAsync('a'));
    await advance(49);
    expect(signals[0].aborted).toBe(false);
    await advance(60);
    const error = await failure;
    expect([error, error.message]).toEqual([
      expect.any(HandlerTimeoutError),
      expect.stringMatching(/^slow outlasted.*50 ms on "a".*signal/),
    ]);
    expect([await bus.emitAsync('a'), signals[1].reason, signals[2].aborted]).toEqual([
      ['done'],
      error,
      false,
    ]);
    expect([failures, jest.getTimerCount()]).toEqual([[], 0]);
  });

  it('passes on a result or failure that comes in time', async () => {
    const { bus } = watchedBus();
    bus.on('a', (n) => (n ? Promise.reject(boom) : 'at once'), { timeout: 50 });
    bus.on('b', never, { timeout: Infinity });
    bus.emit('b');
    expect([[...bus.emitEach('a', 0)], await rejection(bus.emitAsync('a', 1))]).toEqual([
      ['at once'],
      boom,
    ]);
    await advance(0);
    expect(jest.getTimerCount()).toBe(0);
  });

  it.each([
    [() => boom, 2],
    [() => 'text', 2],
    [(reason) => reason, 1],
    [() => new DOMException('', 'AbortError'), 1],
    [(cause) => new Error('wrapped', { cause }), 1],
  ])(
    'reports a later failure too, unless it only echoes the abort (%#)',
    async (errorOf, count) => {
      const [{ bus, failures }, late] = [watchedBus(), deferred()];
      bus.on('a', () => late.promise, { timeout: 50 });
      bus.emit('a');
      await Promise.all([advance(50), bus.idle()]);
      late.reject(errorOf(failures[0].error));
      await advance(0);
      expect(failures.length).toBe(count);
    },
  );

  it('keeps the key until the call really ends, from the next event and the next attempt', async () => {
    const [{ bus, failures }, { listener, started, end }] = [watchedBus(), manual()];
    const options = { key: () => 0, timeout: 50, retry: { attempts: 2, delay: 0 }, envelope: true };
    bus.on('a', ({ payload, attempt }) => listener(`${payload}${attempt}`), options);
    for (const name of ['x', 'y']) bus.emit('a', name);
    await advance(1000);
    expect(started).toEqual(['x1']);
    await end('x1');
    await advance(1000);
    expect([started, failures.length]).toEqual([['x1', 'x2'], 1]);
    await end('x2');
    expect(started).toEqual(['x1', 'x2', 'y1']);
  });

  it('fails with the timeout if that call has not ended after 30 s', async () => {
    const [{ bus }, listener] = [watchedBus(), jest.fn(never)];
    bus.on('a', listener, { concurrency: 1, timeout: 50, retry: { attempts: 2, delay: 0 } });
    const failure = rejection(bus.emitAsync('a'));
    await advance(30_100);
    expect([await failure, listener.mock.calls.length]).toEqual([
      expect.any(HandlerTimeoutError),
      1,
    ]);
  });

  it('retries beside it where calls may overlap, and frees the slot when all have ended', async () => {
    const [{ bus }, { listener, started, end }] = [watchedBus(), manual()];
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
