import { it, jest } from '@jest/globals';
import { scenario } from './scenario.js';

it('recordEvents() records events with real timers', scenario);

it('recordEvents() records events with fake timers', async () => {
  jest.useFakeTimers();
  await scenario();
  jest.useRealTimers();
});
