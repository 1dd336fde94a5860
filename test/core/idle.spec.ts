import { getEventListeners } from 'node:events';
import { expect, it, jest } from '@jest/globals';
import { TypedEventBus, WaitTimeoutError } from 'nestjs-typed-events/core';
import { useFakeTime } from '../support/flow.js';
import { deferred, isPending, never, range, rejection, watchedBus } from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

const advance = useFakeTime();

async function timeoutOf(bus) {
  const failure = rejection(bus.idle({ timeout: 50 }));
  await advance(50);
  expect(await failure).toBeInstanceOf(WaitTimeoutError);
  return (await failure).message;
}

it('names what is still running at its timeout, and counts like calls', async () => {
  const bus = new TypedEventBus();
  bus.on(['a', 'b'], never);
  for (const name of ['a', 'a', 'a', 'b']) bus.emit(name, 1);
  expect(await timeoutOf(bus)).toBe(
    'Timed out after 50 ms waiting for the bus to be idle. ' +
      'Still running: never on "a" (3 calls), never on "b".',
  );
});

it('waits until the transport has accepted, or refused, all that was published', async () => {
  const answers = [deferred(), deferred()];
  const queue = [...answers];
  const { transport } = fakeTransport({ publish: () => queue.shift().promise });
  const [bus, job] = [new TypedEventBus({ transport }), deferred()];
  bus.on('job', function work() {
    return job.promise;
  });
  const published = Promise.allSettled([bus.publish('a', 1), bus.publish('a', 2)]);
  expect(await timeoutOf(bus)).toMatch(/running: publish\(\) \(2 not yet accepted\)\.$/);
  bus.emit('job');
  const idle = bus.idle();
  answers[0].resolve();
  expect(await timeoutOf(bus)).toMatch(/: work on "job", publish\(\) \(1 not yet accepted\)\.$/);
  job.resolve();
  expect(await isPending(idle)).toBe(true);
  answers[1].reject(new Error('refused'));
  await Promise.all([idle, published]);
});

it('rejects with the reason of its signal, also of one that has aborted already', async () => {
  const [bus, controller] = [new TypedEventBus(), new AbortController()];
  await expect(bus.idle({ signal: AbortSignal.abort('early') })).rejects.toBe('early');
  bus.on('a', never);
  bus.emit('a');
  const idle = bus.idle({ signal: controller.signal });
  controller.abort('stop');
  await expect(idle).rejects.toBe('stop');
});

it('starts no timer without a timeout, and leaves none, nor a listener on its signal', async () => {
  const [bus, job, { signal }] = [new TypedEventBus(), deferred(), new AbortController()];
  const held = () => [jest.getTimerCount(), getEventListeners(signal, 'abort').length];
  bus.on('a', () => job.promise);
  bus.emit('a');
  const waits = [bus.idle(), bus.idle({ timeout: 1000, signal })];
  expect(held()).toEqual([1, 1]);
  job.resolve();
  await Promise.all(waits);
  expect(held()).toEqual([0, 0]);
});

it('waits for the later listeners of the emit in which it is called', async () => {
  const [bus, job] = [new TypedEventBus(), deferred()];
  let idle;
  bus.on('a', () => void (idle = bus.idle()));
  bus.on('a', () => job.promise);
  bus.emit('a');
  expect(await isPending(idle)).toBe(true);
  job.resolve();
  await idle;
});

it('follows any number of plain listeners through bursts, and reports each failure as its own', async () => {
  const { bus, failures } = watchedBus();
  const calls = [];
  for (const place of range(5)) {
    const listener = (n) => {
      calls.push({ ...deferred(), place, n });
      return calls.at(-1).promise;
    };
    bus.on('a', Object.defineProperty(listener, 'name', { value: `listener ${place}` }));
  }
  for (const burst of [1, 2]) {
    for (const n of range(60)) bus.emit('a', 100 * burst + n);
    const idle = bus.idle();
    const started = calls.splice(0);
    for (const { reject, place, n } of started.slice(0, -1)) reject([place, n]);
    expect(await isPending(idle)).toBe(true);
    started.at(-1).resolve();
    await idle;
    expect(failures.splice(0)).toEqual(
      started.slice(0, -1).map(({ place, n }) => ({
        error: [place, n],
        handler: `listener ${place}`,
        event: { name: 'a', payload: n, args: [n] },
      })),
    );
  }
});
