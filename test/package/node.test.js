import { it } from 'node:test';
import { scenario } from './out/scenario.js';

it('records with real timers', scenario);

it('records with fake timers', (context) => {
  context.mock.timers.enable({ apis: ['setTimeout'] });
  return scenario();
});
