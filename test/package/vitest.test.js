import { it, vi } from 'vitest';
import { scenario } from './out/scenario.js';

it('records with real timers', scenario);

it('records with fake timers', async () => {
  vi.useFakeTimers();
  await scenario();
  vi.useRealTimers();
});
