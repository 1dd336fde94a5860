import { expect, it } from '@jest/globals';
import { deferred, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');
const failing = [throwing(boom), () => turn().then(throwing(boom))];

function queued(returns: () => unknown = () => {}) {
  const queue = [];
  return { queue, ...watchedBus({ around: (next) => (queue.push(next), returns()) }) };
}

it.each([() => {}, async () => {}, () => 1])(
  'follows a listener that is started after the hook has ended (%#)',
  async (returns) => {
    const { bus, failures, queue } = queued(returns);
    for (const listener of failing) bus.on('a', listener);
    bus.emit('a', 1);
    await bus.emitAsync('a', 2);
    for (const next of queue) next();
    await bus.idle();
    expect(failures.map(({ error, event }) => [error, event.payload])).toEqual(
      [1, 2, 1, 2].map((payload) => [boom, payload]),
    );
  },
);

it('gives the result, or the failure, to a hook that awaits its late call', async () => {
  const { bus, queue } = queued();
  for (const listener of [() => 1, async () => 2, ...failing]) bus.on('a', listener);
  bus.emit('a');
  const results = await Promise.all(
    queue.map(async (next) => next()).map((p) => p.catch((e) => e)),
  );
  expect(results).toEqual([1, 2, boom, boom]);
});

it.each([() => 'gave up', throwing('gave up')])(
  'reports the failure of a listener that the hook has stopped waiting for (%#)',
  async (giveUp) => {
    const slow = deferred();
    const { bus, failures } = watchedBus({
      around: (next) => Promise.race([next(), turn().then(giveUp)]),
    });
    bus.on('a', () => slow.promise);
    expect(await bus.emitAsync('a').then(String, String)).toBe('gave up');
    slow.reject(boom);
    await turn();
    expect(failures).toMatchObject([{ error: boom }]);
  },
);

it('reports nothing that the hook has replaced, or passed on to the caller', async () => {
  const { bus, failures } = watchedBus({
    around: async (next, { event }) => next().catch((e) => event.payload ?? Promise.reject(e)),
  });
  bus.on('a', failing[1]);
  expect([await bus.emitAsync('a', 'fallback'), await rejection(bus.emitAsync('a'))]).toEqual([
    ['fallback'],
    boom,
  ]);
  expect(failures).toEqual([]);
});

it("takes the hook's own value for that of a synchronous listener", async () => {
  const { bus } = watchedBus({ around: (next) => `wrapped ${next()}` });
  bus.on('a', () => 'result');
  expect(await bus.emitAsync('a')).toEqual(['wrapped result']);
});

it('gives a late next the result of the listener, and names the batch in its failure', async () => {
  const nexts = [];
  const { bus, failures } = watchedBus({ around: (next) => void nexts.push(next) });
  bus.on('one', () => 'result');
  bus.on('many', () => Promise.reject('no'), { batch: { size: 2, wait: 1000 } });
  for (const [name, n] of [['one'], ['many', 1], ['many', 2]]) bus.emit(name, n);
  await bus.idle();
  expect(nexts[0]()).toBe('result');
  await expect(nexts[1]()).rejects.toBe('no');
  expect(failures).toMatchObject([{ error: 'no', events: [{ payload: 1 }, { payload: 2 }] }]);
});
