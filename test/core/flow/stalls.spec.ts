import { beforeEach, describe, expect, it, jest } from '@jest/globals';
import FakeTimers from '@sinonjs/fake-timers';
import { keptConsole } from '../../support/console.js';

// The library captures its timers from node:timers on import. Patching that module during the
// import lets the tests advance the library's clock while the global timers stay real.
const realClock = FakeTimers.createClock();
const nodeTimers = process.getBuiltinModule('node:timers');
const { setTimeout, clearTimeout } = nodeTimers;
Object.assign(nodeTimers, {
  setTimeout: realClock.setTimeout,
  clearTimeout: realClock.clearTimeout,
});
const { TypedEventBus } = await import('nestjs-typed-events/core');
Object.assign(nodeTimers, { setTimeout, clearTimeout });
const { never, range, throwing, work } = await import('../../support/helpers.js');
const { manual, useFakeTime } = await import('../../support/flow.js');

const logs = keptConsole();
let bus;
beforeEach(() => {
  realClock.reset();
  bus = new TypedEventBus({ onError() {} });
});

describe('the warning about a stalled listener queue', () => {
  it('is logged once, 30 s after the queue last advanced, without revealing the key', async () => {
    const { listener, end } = manual();
    bus.on('a', listener, { key: (_, key) => key });
    bus.emit('a', 'alone', 'secret 1');
    range(3).forEach((n) => bus.emit('a', n, 'secret 2'));
    await realClock.tickAsync(20_000);
    await end(0);
    await realClock.tickAsync(29_000);
    expect(logs.warn).toEqual([]);
    await realClock.tickAsync(1000);
    expect(logs.warn).toEqual([
      expect.stringMatching(
        /^A queue of listener has not moved for 30 s.*"a".*Give it a "timeout"/,
      ),
    ]);
    expect(logs.warn[0]).not.toContain('secret');
    await realClock.tickAsync(100_000);
    expect(logs.warn).toHaveLength(1);
  });

  it.each([
    [{ debounce: 1 }, never, 'Give it a "timeout"'],
    [{ batch: { size: 9, wait: 1 } }, never, 'Give it a "timeout"'],
    [{ concurrency: 1, timeout: 1 }, never, 'has outlasted its "timeout"'],
    [{ concurrency: 1, timeout: 60_000 }, () => work(100), 'of 60000 ms has not passed'],
    [{ concurrency: 1, retry: { attempts: 2, delay: 100 } }, throwing(1), 'waits for a retry'],
  ])('suggests the fix that applies to a listener with %j', async (options, listener, advice) => {
    bus.on('a', listener, options);
    for (const n of [1, 2]) {
      bus.emit('a', n);
      await work(5);
    }
    await realClock.tickAsync(31_000);
    expect(logs.warn).toEqual([expect.stringContaining(advice)]);
  });

  it('says that the cause may be a deadlock that the bus could not detect from async stack traces', async () => {
    const hidden = () => new Promise((resolve) => bus.emitAsync('a', 0).then(() => resolve(0)));
    bus.on('a', (n) => n && hidden(), { concurrency: 1 });
    bus.emit('a', 1);
    await realClock.tickAsync(31_000);
    expect(logs.warn).toEqual([expect.stringContaining('that is a deadlock: use emit()')]);
  });

  it('is not logged after close() has timed out and abandoned the queue', async () => {
    bus.on('a', never, { concurrency: 1 });
    range(2).forEach((n) => bus.emit('a', n));
    await Promise.all([bus.close({ timeout: 1 }), realClock.tickAsync(60_000)]);
    expect(logs.warn.join()).not.toContain('has not moved');
    expect(realClock.countTimers()).toBe(0);
  });

  it('leaves no timer running once the queue is empty', async () => {
    const { listener, end } = manual();
    bus.on('a', listener, { concurrency: 1 });
    range(2).forEach((n) => bus.emit('a', n));
    expect(realClock.countTimers()).toBe(1);
    await end(0);
    await realClock.tickAsync(50);
    expect(realClock.countTimers()).toBe(0);
  });

  describe('under fake timers', () => {
    const advance = useFakeTime();

    it("is unaffected by Jest's fake clock", async () => {
      bus.on('a', manual().listener, { concurrency: 1 });
      range(2).forEach((n) => bus.emit('a', n));
      expect(jest.getTimerCount()).toBe(0);
      await advance(3_600_000);
      expect(logs.warn).toEqual([]);
    });
  });
});

describe('logging of queue overflows without an onError handler', () => {
  function overflowed(count) {
    const bus = new TypedEventBus();
    bus.on('a', never, { concurrency: 1, maxQueued: 0 });
    range(count + 1).forEach((n) => bus.emit('a', n));
    return bus;
  }

  it('prints the first overflow, and then a count each second', async () => {
    const bus = overflowed(1000);
    expect(logs.error).toEqual([expect.stringContaining('never cannot take "a"')]);
    await realClock.tickAsync(1000);
    bus.emit('a');
    await realClock.tickAsync(1000);
    expect(logs.error.slice(1)).toEqual([
      expect.stringContaining('never failed on 999 more events with BufferOverflowError'),
      expect.stringContaining('never failed on 1 more event with'),
    ]);
  });

  it('logs the full error again when the queue overflows after a quiet period', async () => {
    const bus = overflowed(1);
    await realClock.tickAsync(1000);
    bus.emit('a');
    expect(logs.error).toEqual(range(2).map(() => expect.stringContaining('cannot take "a"')));
  });

  it('prints the number of unlogged overflows on close()', async () => {
    await Promise.all([overflowed(3).close({ timeout: 1 }), realClock.tickAsync(10)]);
    expect(logs.error).toContainEqual(expect.stringContaining('2 more events'));
  });
});
