import { expect, it } from '@jest/globals';
import { runScript } from '../support/child.js';
import { range } from '../support/helpers.js';

const start = (...args) => runScript(new URL('fixtures/lifecycle.js', import.meta.url), args);

it.each(['Express', 'Fastify'])(
  'handles the event of every answered request before the shutdown hooks, on SIGTERM under %s',
  async (platform) => {
    const child = start('traffic', platform);
    const [, url] = await child.printed(/listening on (\S+) now/);
    const answered = [];
    async function client() {
      for (let count = 0; count < 5000; count++) {
        const response = await fetch(url).catch(() => undefined);
        if (!response?.ok) return;
        if (answered.push(await response.text()) === 100) child.process.kill('SIGTERM');
      }
    }
    await Promise.all(range(8).map(client));
    const { signal, output } = await child.exited;
    const [, sent] = /now\nsent (.*)\.\n$/.exec(output);
    expect(signal).toBe('SIGTERM');
    expect(answered.filter((id) => !sent.split(',').includes(id))).toEqual([]);
    expect(answered.length).toBeGreaterThan(110);
  },
);

it('runs every shutdown hook even if a pending waitFor() causes an unhandled rejection', async () => {
  expect((await start('floating').exited).output).toMatch(/^database closed\n.*BusClosedError/s);
});

it('closes the app while the mock timers of node:test are enabled', async () => {
  expect((await start('mock timers').exited).output).toContain('closed\n');
});

it('warns once when forRoot() is called from two copies of the package', async () => {
  expect(
    (await start('two copies').exited).output.match(/was called from two copies|lists/g),
  ).toEqual(['was called from two copies']);
});

it('produces the same Nest dependency graph snapshot on every run', async () => {
  const [one, two] = await Promise.all([start('graph').exited, start('graph').exited]);
  expect(one.output).toContain('TypedEventsRegistration');
  expect(one.output).toBe(two.output);
});
