import { TypedEventBus } from 'nestjs-typed-events';
import { expect, it, vi } from 'vitest';
import { scenario } from './out/scenario.js';

it('recordEvents() records events with real timers', scenario);

it('recordEvents(), debounce and retry work with fake timers', async () => {
  vi.useFakeTimers();
  await scenario();

  const [bus, calls] = [new TypedEventBus({ onError() {} }), []];
  const options = { debounce: 100, retry: { attempts: 2, delay: 1000 } };
  bus.on('a', (n) => Promise.reject(calls.push(n)), options);
  for (const n of [1, 2]) await vi.advanceTimersByTimeAsync(bus.emit('a', n) && 99);
  await vi.advanceTimersByTimeAsync(1000);
  expect(calls).toEqual([2]);
  await vi.advanceTimersByTimeAsync(1);
  expect(calls).toEqual([2, 2]);
  vi.useRealTimers();
});
