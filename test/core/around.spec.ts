import { describe, expect, it } from '@jest/globals';
import { deferred, throwing, turn, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');
const throwsNow = throwing(boom);
const rejectsLater = () => turn().then(throwing(boom));

describe('when an around hook returns first and calls next() later', () => {
  /** A bus whose hook only stores each `next` function in `queue`, for the test to call later. */
  function busWithQueuingHook(hookResult: () => unknown = () => {}) {
    const queue = [];
    const { bus, failures } = watchedBus({
      around(next) {
        queue.push(next);
        return hookResult();
      },
    });
    return { bus, failures, queue };
  }

  it.each([
    ['nothing', () => {}],
    ['a promise', async () => {}],
    ['a value', () => 1],
  ])('onError still receives listener errors if the hook returned %s', async (_, hookResult) => {
    const { bus, failures, queue } = busWithQueuingHook(hookResult);
    bus.on('a', throwsNow);
    bus.on('a', rejectsLater);
    bus.emit('a', 1);
    await bus.emitAsync('a', 2);
    for (const next of queue) next();
    await bus.idle();
    expect(failures.map(({ error, event }) => ({ error, payload: event.payload }))).toEqual(
      [1, 2, 1, 2].map((payload) => ({ error: boom, payload })),
    );
  });

  it("awaiting next() gives the hook each listener's result or error", async () => {
    const { bus, queue } = busWithQueuingHook();
    for (const listener of [() => 1, async () => 2, throwsNow, rejectsLater]) bus.on('a', listener);
    bus.emit('a');
    expect(await Promise.allSettled(queue.map(async (next) => next()))).toEqual([
      { status: 'fulfilled', value: 1 },
      { status: 'fulfilled', value: 2 },
      { status: 'rejected', reason: boom },
      { status: 'rejected', reason: boom },
    ]);
  });

  it("next() returns a synchronous listener's result without a promise", async () => {
    const { bus, failures, queue } = busWithQueuingHook();
    bus.on('a', () => 'result');
    bus.emit('a');
    await bus.idle();
    const [next] = queue;
    expect(next()).toBe('result');
    expect(failures).toEqual([]);
  });

  it("onError receives a batch listener's error together with all events of the batch", async () => {
    const { bus, failures, queue } = busWithQueuingHook();
    bus.on('a', () => Promise.reject('no'), { batch: { size: 2, wait: 1000 } });
    bus.emit('a', 1);
    bus.emit('a', 2);
    await bus.idle();
    const [next] = queue;
    await expect(next()).rejects.toBe('no');
    expect(failures).toMatchObject([{ error: 'no', events: [{ payload: 1 }, { payload: 2 }] }]);
  });
});

describe('the around option', () => {
  it.each([
    ['resolved', () => 'gave up', { status: 'fulfilled', value: ['gave up'] }],
    ['rejected', throwing('gave up'), { status: 'rejected', reason: 'gave up' }],
  ])(
    "reports a listener's error to onError if the listener fails after the hook has already %s",
    async (_, giveUp, expectedOutcome) => {
      const slow = deferred();
      const { bus, failures } = watchedBus({
        around: (next) => Promise.race([next(), turn().then(giveUp)]),
      });
      bus.on('a', () => slow.promise);
      const [outcome] = await Promise.allSettled([bus.emitAsync('a')]);
      expect(outcome).toEqual(expectedOutcome);
      slow.reject(boom);
      await turn();
      expect(failures).toMatchObject([{ error: boom }]);
    },
  );

  it('does not call onError when the hook replaces a listener error with a fallback value', async () => {
    const { bus, failures } = watchedBus({ around: (next) => next().catch(() => 'fallback') });
    bus.on('a', rejectsLater);
    expect(await bus.emitAsync('a')).toEqual(['fallback']);
    expect(failures).toEqual([]);
  });

  it('does not call onError when the hook rethrows a listener error to emitAsync()', async () => {
    const { bus, failures } = watchedBus({
      around: async (next) => next().catch((error) => Promise.reject(error)),
    });
    bus.on('a', rejectsLater);
    await expect(bus.emitAsync('a')).rejects.toBe(boom);
    expect(failures).toEqual([]);
  });

  it("replaces a synchronous listener's result with the hook's return value", async () => {
    const { bus } = watchedBus({ around: (next) => `wrapped ${next()}` });
    bus.on('a', () => 'result');
    expect(await bus.emitAsync('a')).toEqual(['wrapped result']);
  });
});
