import { describe, expect, it } from '@jest/globals';
import { throwing, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');

describe.each([
  ['emitAsync', (bus) => bus.emitAsync('a')],
  ['emitSerial', (bus) => bus.emitSerial('a')],
  ['emitEach', async (bus) => Promise.all(bus.emitEach('a'))],
])('suppressErrors under %s', (_, emit) => {
  it.each([
    [{}, { suppressErrors: true }],
    [{ suppressErrors: true }, {}],
  ])(
    'sends failures to onError, and goes on with undefined (%j, %j)',
    async (busOptions, options) => {
      const { bus, failures } = watchedBus(busOptions);
      bus.on('a', throwing(boom), options);
      bus.on('a', () => Promise.reject(boom), options);
      bus.on('a', () => 1, { ...options, group: 'g', filter: throwing(boom) });
      bus.on('a', () => 'last', options);
      expect(await emit(bus)).toStrictEqual([undefined, undefined, undefined, 'last']);
      expect(failures.map(({ error }) => error)).toEqual([boom, boom, boom]);
    },
  );

  it('lets a listener opt out of the default', async () => {
    const { bus, failures } = watchedBus({ suppressErrors: true });
    bus.on('a', () => Promise.reject('quiet'));
    bus.on('a', throwing(boom), { suppressErrors: false });
    await expect(emit(bus)).rejects.toBe(boom);
    await bus.idle();
    expect(failures.map(({ error }) => error)).toEqual(['quiet']);
  });
});
