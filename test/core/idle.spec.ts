import { getEventListeners } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import { TypedEventBus, WaitTimeoutError } from 'nestjs-typed-events/core';
import { useFakeTime } from '../support/flow.js';
import { deferred, isPending, never, range, rejection, watchedBus } from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

const advance = useFakeTime();

/** Lets `bus.idle()` time out after 50 ms, and returns the error message. */
async function idleTimeoutMessage(bus) {
  const pendingError = rejection(bus.idle({ timeout: 50 }));
  await advance(50);
  const error = await pendingError;
  expect(error).toBeInstanceOf(WaitTimeoutError);
  return error.message;
}

/** A bus with a listener that keeps running until `job` is resolved. */
function busyBus() {
  const bus = new TypedEventBus();
  const job = deferred();
  bus.on('a', () => job.promise);
  bus.emit('a');
  return { bus, job };
}

describe('idle()', () => {
  it('lists the running listeners with call counts in the timeout error', async () => {
    const bus = new TypedEventBus();
    bus.on(['a', 'b'], never);
    for (const name of ['a', 'a', 'a', 'b']) bus.emit(name, 1);
    expect(await idleTimeoutMessage(bus)).toBe(
      'Timed out after 50 ms waiting for the bus to be idle. ' +
        'Still running: never on "a" (3 calls), never on "b".',
    );
  });

  it('waits until the transport has accepted or rejected every publish()', async () => {
    const firstReply = deferred();
    const secondReply = deferred();
    const replies = [firstReply, secondReply];
    const { transport } = fakeTransport({ publish: () => replies.shift().promise });
    const bus = new TypedEventBus({ transport });
    const job = deferred();
    bus.on('job', function work() {
      return job.promise;
    });
    const published = Promise.allSettled([bus.publish('a', 1), bus.publish('a', 2)]);
    expect(await idleTimeoutMessage(bus)).toMatch(/running: publish\(\) \(2 not yet accepted\)\.$/);

    bus.emit('job');
    const idle = bus.idle();
    firstReply.resolve();
    expect(await idleTimeoutMessage(bus)).toMatch(
      /: work on "job", publish\(\) \(1 not yet accepted\)\.$/,
    );

    job.resolve();
    expect(await isPending(idle)).toBe(true);
    secondReply.reject(new Error('refused'));
    await Promise.all([idle, published]);
  });

  it('rejects with the abort reason if the signal is already aborted', async () => {
    const bus = new TypedEventBus();
    await expect(bus.idle({ signal: AbortSignal.abort('early') })).rejects.toBe('early');
  });

  it('rejects with the abort reason if the signal aborts during the wait', async () => {
    const { bus } = busyBus();
    const controller = new AbortController();
    const idle = bus.idle({ signal: controller.signal });
    controller.abort('stop');
    await expect(idle).rejects.toBe('stop');
  });

  it('starts no timer without the timeout option', async () => {
    const { bus, job } = busyBus();
    const idle = bus.idle();
    expect(jest.getTimerCount()).toBe(0);
    job.resolve();
    await idle;
  });

  it('leaves no timer or abort listener behind after resolving', async () => {
    const { bus, job } = busyBus();
    const { signal } = new AbortController();
    const resources = () => ({
      timers: jest.getTimerCount(),
      abortListeners: getEventListeners(signal, 'abort').length,
    });
    const waits = [bus.idle(), bus.idle({ timeout: 1000, signal })];
    expect(resources()).toEqual({ timers: 1, abortListeners: 1 });
    job.resolve();
    await Promise.all(waits);
    expect(resources()).toEqual({ timers: 0, abortListeners: 0 });
  });

  it('when called from inside a listener, also waits for the later listeners of the same emit', async () => {
    const bus = new TypedEventBus();
    const job = deferred();
    let idle;
    bus.on('a', () => {
      idle = bus.idle();
    });
    bus.on('a', () => job.promise);
    bus.emit('a');
    expect(await isPending(idle)).toBe(true);
    job.resolve();
    await idle;
  });

  it('keeps waiting for the last running listener call after many concurrent calls have failed', async () => {
    const { bus, failures } = watchedBus();
    const calls = [];
    for (const index of range(5)) {
      const listener = (payload) => {
        const call = { ...deferred(), index, payload };
        calls.push(call);
        return call.promise;
      };
      bus.on('a', Object.defineProperty(listener, 'name', { value: `listener ${index}` }));
    }
    // The second burst reuses the call records of the first burst.
    for (const burst of [1, 2]) {
      for (const n of range(60)) bus.emit('a', 100 * burst + n);
      const idle = bus.idle();
      const failingCalls = calls.splice(0);
      const lastCall = failingCalls.pop();
      for (const { reject, index, payload } of failingCalls) reject({ index, payload });
      expect(await isPending(idle)).toBe(true);
      lastCall.resolve();
      await idle;
      expect(failures.splice(0)).toEqual(
        failingCalls.map(({ index, payload }) => ({
          error: { index, payload },
          handler: `listener ${index}`,
          event: { name: 'a', payload, args: [payload] },
        })),
      );
    }
  });
});
