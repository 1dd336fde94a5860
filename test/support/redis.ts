import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';
import { run } from './child.js';
import { freePort } from './free-port.js';

/** `require-redis.js` says why these are skipped, and fails the run in CI. */
export const describeWithRedis = spawnSync('redis-server', ['--version']).error
  ? describe.skip
  : describe;

export const STREAM = 'events:default:events';

/** A Redis server of its own for each test, with a client to look into it, and buses on it. */
export function useRedis(...flags: string[]) {
  let [folder, server, buses]: any[] = [];
  const warnings = new TypedEventBus({ retain: 'warning' });
  const redis = {
    port: 0,
    url: '',
    client: undefined as Redis,

    /** What buses outside Nest have warned of. */
    warnings: [] as string[],
    warned: (pattern) => warnings.waitFor('warning', { filter: (line) => pattern.test(line) }),

    get folder() {
      return folder;
    },

    async start() {
      const place = ['--port', String(redis.port), '--bind', '127.0.0.1', '--dir', folder];
      server = run('redis-server', [...place, '--save', '', ...flags]);
      await server.printed(/Ready to accept connections/);
    },

    async kill() {
      server.process.kill('SIGKILL');
      await server.exited;
    },

    signal: (name) => server.process.kill(name),

    /** Cuts every connection but that of `client`. */
    cut: () => redis.client.call('CLIENT', 'KILL', 'TYPE', 'normal'),

    /** A connected bus. `reported` is a bus of its own with what reaches `onError`. */
    async bus(options = {}, busOptions = {}) {
      const failures = [];
      const reported = new TypedEventBus({ retain: 'failure' });
      const transport = redisStreams({ connection: redis.url, retryDelay: 1, ...options });
      const onError = (error, context) => {
        failures.push({ error, ...context });
        reported.emit('failure', error);
      };
      const bus = new TypedEventBus({ transport, onError, ...busOptions });
      buses.push(bus);
      await bus.ready();
      const failure = (pattern) =>
        reported.waitFor('failure', { filter: (error) => pattern.test(error.message) });
      return { bus, transport, failures, failure };
    },

    closeBuses: () => Promise.all(buses.splice(0).map((bus) => bus.close({ timeout: 1000 }))),

    /** A bus with one listener in the group "g". */
    async member(selector, listener, options = {}, listenerOptions = {}) {
      const instance = await redis.bus(options);
      const leave = instance.bus.on(selector, listener, { group: 'g', ...listenerOptions });
      await instance.bus.ready();
      return { ...instance, leave };
    },

    /** Adds entries as a publisher would, but much faster. Each has a string of `size` letters. */
    fill: (name, count, size = 1) =>
      redis.client.eval(
        `local args = '["' .. string.rep('a', ARGV[3]) .. '"]'
         for i = 1, ARGV[2] do redis.call('XADD', KEYS[1], '*', 'v', '1', 'name', ARGV[1], 'args', args) end`,
        1,
        STREAM,
        name,
        count,
        size,
      ),

    stat: async (name) =>
      Number(new RegExp(`^${name}:(\\d+)`, 'm').exec(await redis.client.info('everything'))[1]),

    /** Asks Redis until it agrees. Each round waits for Redis's answer, not for a timer. */
    async until(condition) {
      for (;;) {
        const answer = await condition();
        if (answer) return answer;
        await redis.client.ping();
      }
    },

    async groups() {
      const groups = (await redis.client.xinfo('GROUPS', STREAM)) as any[];
      return groups.map((flat) =>
        Object.fromEntries(
          flat.flatMap((key, index) => (index % 2 ? [] : [[key, flat[index + 1]]])),
        ),
      );
    },

    /** Resolves when every group has read and acknowledged everything. */
    drained: () =>
      redis.until(async () => {
        const [[last]] = await redis.client.xrevrange(STREAM, '+', '-', 'COUNT', 1);
        return (await redis.groups()).every(
          (group) => group.pending === 0 && group['last-delivered-id'] === last,
        );
      }),
  };

  beforeEach(async () => {
    [folder, buses] = [mkdtempSync(join(tmpdir(), 'typed-events-redis-')), []];
    redis.warnings = [];
    warnings.forget();
    jest.spyOn(console, 'warn').mockImplementation((line) => {
      redis.warnings.push(line);
      warnings.emit('warning', line);
    });
    redis.port = await freePort();
    redis.url = `redis://127.0.0.1:${redis.port}`;
    await redis.start();
    redis.client = new Redis(redis.url, { maxRetriesPerRequest: null, disconnectTimeout: 0 }).on(
      'error',
      () => {},
    );
  });

  afterEach(async () => {
    redis.signal('SIGCONT');
    await redis.closeBuses();
    jest.restoreAllMocks();
    redis.client.disconnect();
    await redis.kill();
    rmSync(folder, { recursive: true });
  });

  return redis;
}
