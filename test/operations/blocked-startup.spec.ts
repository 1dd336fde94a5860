import { readFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import { runScript } from '../support/child.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

const nest = JSON.parse(readFileSync('node_modules/@nestjs/core/package.json', 'utf8')).version;

describeWithRedis('starting a Nest process on Redis', () => {
  const redis = useRedis();
  const start = (...args) =>
    runScript(new URL('fixtures/blocked-startup.js', import.meta.url), [redis.url, ...args]);
  const publish = async (name) => (await redis.bus()).bus.publish(name);

  async function leaveBacklog() {
    await (await redis.member('job', () => {})).bus.close();
    await redis.fill('job', 3);
  }

  it.each([
    ['onModuleInit', 'once'],
    ['onModuleInit', 'shared wait'],
    ['onModuleInit', 'handler'],
    ['onModuleInit', 'group handler'],
    ['onApplicationBootstrap', 'on'],
    ['onApplicationBootstrap', 'group handler'],
    ['transient hook', 'once'],
    ['factory', 'once'],
    ['factory', 'shared wait'],
    ['factory', 'group listener'],
    ['transient factory', 'once'],
  ])(
    'finishes booting when a published event arrives that startup is waiting for (blocked in: %s, listening with: %s)',
    async (place, way) => {
      const child = start('waits', place, way);
      const [, culprit] = await child.printed(/Startup is blocked in (.*?), and only/);
      await publish('config');
      expect(culprit).toMatch(place.startsWith('on') ? `Config.${place}()` : 'Config');
      expect(await child.exited).toMatchObject({
        code: 0,
        output: expect.stringMatching(/booted\n$/),
      });
    },
  );

  it("resolves a waitFor() in onModuleInit from a consumer group's backlog, even when an open handle keeps the process alive", async () => {
    await (await redis.member('config', () => {}, {}, { group: 'c' })).bus.close();
    await publish('config');
    const child = start('waits while held open', 'onModuleInit', 'group handler');
    expect(await child.exited).toMatchObject({
      code: 0,
      output: expect.stringMatching(/booted\n$/),
    });
  });

  it.each([
    ['fails with a wait pending', 'onModuleInit', 'once'],
    ['fails with a wait pending', 'onApplicationBootstrap', 'shared wait'],
    ['fails with a wait pending', 'factory', 'once'],
    ['fails beside a waiter', 'onModuleInit', 'once'],
    ['fails beside a waiter', 'frozen hook', 'once'],
    ['fails beside a waiter', 'factory', 'once'],
    ['fails beside a waiter', 'transient factory', 'once'],
  ])(
    'leaves the Redis backlog unread when startup %s (hook: %s, listener type: %s)',
    async (...args) => {
      await leaveBacklog();
      const { output } = await start(...args).exited;
      expect(output).toContain('boot failed: no database');
      expect(await redis.groups()).toMatchObject([{ pending: 0, 'last-delivered-id': '0-0' }]);
    },
  );

  it.each(['onModuleInit', 'factory'])(
    "exits when the boot fails while a waitFor() blocks another provider's %s",
    async (place) => {
      const { output } = await start('fails beside a waiter', place, 'direct wait').exited;
      expect(output).toContain('boot failed: no database');
    },
  );

  it.each(['onModuleInit', 'factory'])(
    'exits when the boot fails after a blocked %s has resumed',
    async (place) => {
      const child = start('fails once unblocked', place);
      await child.printed(/Startup is blocked in .*Config.*Database/);
      await publish('config');
      expect((await child.exited).output).toContain('boot failed: no database');
    },
  );

  it.each(['once', 'shared wait'])(
    "does not deliver a consumer group's backlog until a slow onModuleInit has returned (also listening with: %s)",
    async (way) => {
      await leaveBacklog();
      const { output } = await start('slow', 'onModuleInit', way).exited;
      expect(output).toContain('connected');
      expect(output).not.toMatch(/job handled.*connected|Startup is blocked/s);
    },
  );

  it('pauses consumer group delivery for the rest of startup once a lifecycle hook that waited for an event has returned', async () => {
    const child = start('waits, then is slow');
    await child.printed(/Startup is blocked/);
    await publish('config');
    await child.printed(/connecting/);
    await publish('job');
    child.process.stdin.end();
    expect((await child.exited).output).toMatch(/connecting\nconnected\n/);
  });

  // Nest 11 does not resolve a scoped provider's dependencies at boot, so the boot continues.
  const ignoresScoped = nest.startsWith('11.');
  it.each(['waits beside a scoped provider', ...(ignoresScoped ? ['lacks a dependency'] : [])])(
    'lets a factory wait for a published event when the app %s',
    async (scenario) => {
      const child = start(scenario, 'factory');
      await child.printed(/Startup is blocked/);
      await publish('config');
      expect((await child.exited).output).toContain('booted');
    },
  );

  (ignoresScoped ? it.skip : it)(
    'exits if a scoped provider lacks a dependency while a factory waits',
    async () => {
      const { output } = await start('lacks a dependency', 'factory').exited;
      expect(output).toContain("boot failed: Nest can't resolve dependencies");
    },
  );

  it('names the unfinished lifecycle hook on exit, even if another provider with a hook is a frozen object', async () => {
    const { output } = await start('fails beside a waiter', 'frozen hook', 'once').exited;
    expect(output).toContain('exiting while Config.onModuleInit() is unfinished');
  });

  it('exits if the app is built and never started', async () => {
    expect(await start('is never started').exited).toMatchObject({ code: 0, output: 'compiled\n' });
  });
});
