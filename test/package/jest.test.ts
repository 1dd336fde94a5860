import { it, jest } from '@jest/globals';
import { scenario } from './scenario.js';

it('records with real timers', scenario);

it('records with fake timers', async () => {
  jest.useFakeTimers();
  await scenario();
  jest.useRealTimers();
});
