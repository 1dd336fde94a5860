import { fileURLToPath } from 'node:url';
import { expect, it } from '@jest/globals';
import { run, runScript } from '../support/child.js';

it('retains no state for a million event names after their waits have ended', async () => {
  const { output } = await runScript(new URL('fixtures/million-names.js', import.meta.url)).exited;
  const { before, after, withPattern, atLast } = JSON.parse(output);
  expect(after).toBe(before);
  expect(atLast).toBe(before);
  // While a pattern is subscribed, up to 4,096 routes are cached.
  expect(withPattern).toBeLessThan(before + 3 * 4096);
});

it('reports failures without causing an unhandled rejection', async () => {
  const result = await runScript(new URL('fixtures/unhandled.js', import.meta.url)).exited;
  expect(result).toMatchObject({ code: 0, output: '6 reported\n' });
});

it('lets earlier payloads be garbage-collected when a queued listener schedules its own next run', async () => {
  const script = new URL('fixtures/poller.js', import.meta.url);
  const { output } = await run(process.execPath, ['--expose-gc', fileURLToPath(script)]).exited;
  expect(output).toMatch(/^alive [0-2]\n$/);
});

it('keeps the process alive until a deadlocked emit rejects with EventCycleError', async () => {
  const result = await runScript(new URL('fixtures/deadlock.js', import.meta.url)).exited;
  expect(result).toMatchObject({ code: 0, output: 'EventCycleError\n' });
});
