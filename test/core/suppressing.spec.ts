import { describe, expect, it } from '@jest/globals';
import { throwing, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');

describe.each([
  ['emitAsync', (bus) => bus.emitAsync('a')],
  ['emitSerial', (bus) => bus.emitSerial('a')],
  ['emitEach', async (bus) => Promise.all(bus.emitEach('a'))],
])('suppressErrors with %s()', (_, emit) => {
  it.each([
    ['listener', {}, { suppressErrors: true }],
    ['bus', { suppressErrors: true }, {}],
  ])(
    "when set on the %s, reports each listener error to onError and gives undefined as that listener's result",
    async (_, busOptions, options) => {
      const { bus, failures } = watchedBus(busOptions);
      bus.on('a', throwing(boom), options);
      bus.on('a', () => Promise.reject(boom), options);
      bus.on('a', () => 1, { ...options, group: 'g', filter: throwing(boom) });
      bus.on('a', () => 'last', options);
      expect(await emit(bus)).toStrictEqual([undefined, undefined, undefined, 'last']);
      expect(failures.map(({ error }) => error)).toEqual([boom, boom, boom]);
    },
  );

  it('still rejects when the failing listener sets suppressErrors: false and the bus sets true', async () => {
    const { bus, failures } = watchedBus({ suppressErrors: true });
    bus.on('a', () => Promise.reject('quiet'));
    bus.on('a', throwing(boom), { suppressErrors: false });
    await expect(emit(bus)).rejects.toBe(boom);
    await bus.idle();
    expect(failures.map(({ error }) => error)).toEqual(['quiet']);
  });
});
