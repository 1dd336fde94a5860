import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import { redisStreams } from 'nestjs-typed-events/redis';
import { useBuses } from './buses.js';
import { run } from './child.js';
import { freePort } from './free-port.js';
import { poll, WAIT_TIMEOUT } from './waiting.js';

/** Skips a suite if redis-server is missing. `require-servers.js` then prints why, or fails CI. */
export const describeWithRedis = spawnSync('redis-server', ['--version']).error
  ? describe.skip
  : describe;

export const STREAM = 'events:default:events';

/**
 * Starts a Redis server for each test. Returns a client for inspecting the server, factories for
 * buses, and waits. A test with a timeout over 30 s can pass a longer `timeout` to each wait.
 */
export function useRedis(...flags: string[]) {
  let folder: string;
  let server: ReturnType<typeof run>;
  const createTransport = (options) => redisStreams({ connection: redis.url, ...options });
  const redis = {
    port: 0,
    url: '',
    client: undefined as Redis,

    /** A transport without a bus, as a script has. */
    transport: (options = {}) => createTransport(options),
    ...useBuses(createTransport),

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

    /** Kills every client connection except `redis.client`. */
    cut: () => redis.client.call('CLIENT', 'KILL', 'TYPE', 'normal'),

    /** Adds entries as a publisher would, but much faster. Each payload has `size` letters. */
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

    /** Polls `condition` until the answer is truthy. A PING, not a timer, separates the calls. */
    until: (condition, timeout = WAIT_TIMEOUT) =>
      poll(condition, () => redis.client.ping(), timeout),

    async groups() {
      const groups = (await redis.client.xinfo('GROUPS', STREAM)) as any[];
      return groups.map((flat) =>
        Object.fromEntries(
          flat.flatMap((key, index) => (index % 2 ? [] : [[key, flat[index + 1]]])),
        ),
      );
    },

    /** Resolves when every group has read and acknowledged everything. */
    drained: (timeout = WAIT_TIMEOUT) =>
      redis.until(async () => {
        const [[last]] = await redis.client.xrevrange(STREAM, '+', '-', 'COUNT', 1);
        return (await redis.groups()).every(
          (group) => group.pending === 0 && group['last-delivered-id'] === last,
        );
      }, timeout),
  };

  beforeEach(async () => {
    folder = mkdtempSync(join(tmpdir(), 'typed-events-redis-'));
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
