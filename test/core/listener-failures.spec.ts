import { expect, it } from '@jest/globals';
import { HandlerTimeoutError } from 'nestjs-typed-events/core';
import { never, rejection, throwing, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');

it("emitAsync() in a transaction reports the error of a batch listener's filter to onError after the commit", async () => {
  const { bus, failures } = watchedBus();
  bus.on('a', () => {}, { batch: { size: 2, wait: 60_000 }, filter: throwing(boom) });
  await bus.transaction(async () => {
    await bus.emitAsync('a', 1);
    expect(failures).toEqual([]);
  });
  expect(failures).toMatchObject([{ error: boom }]);
});

it('the timeout option aborts the signal that the around hook gets for a listener without envelope', async () => {
  let signal;
  const { bus } = watchedBus({ around: (next, { event }) => ((signal = event.signal), next()) });
  bus.on('a', never, { timeout: 1 });
  expect(await rejection(bus.emitAsync('a'))).toBeInstanceOf(HandlerTimeoutError);
  expect(signal?.aborted).toBe(true);
});
