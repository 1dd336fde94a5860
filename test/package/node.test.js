import { it } from 'node:test';
import { scenario } from './out/scenario.js';

it('recordEvents() records events with real timers', scenario);

it('recordEvents() records events with fake timers', (context) => {
  context.mock.timers.enable({ apis: ['setTimeout'] });
  return scenario();
});
