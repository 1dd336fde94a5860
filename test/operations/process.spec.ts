import { fileURLToPath } from 'node:url';
import { expect, it } from '@jest/globals';
import { run, runScript } from '../support/child.js';

it('keeps nothing of a million names once their waits have ended', async () => {
  const { output } = await runScript(new URL('fixtures/million-names.js', import.meta.url)).exited;
  const { before, after, withPattern, atLast } = JSON.parse(output);
  expect([after, atLast]).toEqual([before, before]);
  // While a pattern is subscribed, up to 4,096 routes are cached.
  expect(withPattern).toBeLessThan(before + 3 * 4096);
});

it('never leaves an unhandled rejection', async () => {
  const result = await runScript(new URL('fixtures/unhandled.js', import.meta.url)).exited;
  expect(result).toMatchObject({ code: 0, output: '6 reported\n' });
});

it('keeps no earlier payload of a queued listener that schedules its own next run', async () => {
  const script = new URL('fixtures/poller.js', import.meta.url);
  const { output } = await run(process.execPath, ['--expose-gc', fileURLToPath(script)]).exited;
  expect(output).toMatch(/^alive [0-2]\n$/);
});

it('stays alive until a deadlocked emit has been rejected', async () => {
  const result = await runScript(new URL('fixtures/deadlock.js', import.meta.url)).exited;
  expect(result).toMatchObject({ code: 0, output: 'EventCycleError\n' });
});
