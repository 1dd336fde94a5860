import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { afterEach, beforeEach, describe, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';
import { run } from './child.js';
import { freePort } from './free-port.js';

/** Skips a suite if redis-server is missing. `require-redis.js` then prints why, or fails CI. */
export const describeWithRedis = spawnSync('redis-server', ['--version']).error
  ? describe.skip
  : describe;

export const STREAM = 'events:default:events';

/** Below Jest's 30 s, so that a wait explains its failure before the test times out. */
const WAIT_TIMEOUT = 25_000;

// Captured on import, so that fake timers cannot stop a timeout.
const { setTimeout, clearTimeout } = globalThis;

const pendingWaits = new Set<() => void>();
afterEach(() => pendingWaits.forEach((cancel) => cancel()));

/**
 * Runs `wait`, and rejects with the text from `explain` after `timeout` ms of real time.
 * A wait that is still pending when the test ends is cancelled and never settles.
 */
function withTimeout(
  wait: (signal: AbortSignal) => Promise<any>,
  timeout: number,
  explain: () => string,
) {
  // Created here, so that the stack trace points at the caller and not at the timer.
  const callSite = new Error().stack.replace(/^.*/, '');
  return new Promise<any>((resolve, reject) => {
    const controller = new AbortController();
    const timer = setTimeout(() => {
      const error = new Error(`Timed out after ${timeout} ms ${explain()}`);
      error.stack = `Error: ${error.message}${callSite}`;
      cancel();
      reject(error);
    }, timeout);
    /** Returns whether the wait was still pending. */
    function cancel() {
      clearTimeout(timer);
      controller.abort();
      return pendingWaits.delete(cancel);
    }
    pendingWaits.add(cancel);
    wait(controller.signal).then(
      (value) => cancel() && resolve(value),
      (error) => cancel() && reject(error),
    );
  });
}

/** Resolves with the first truthy answer of `condition`, and awaits `pause` between calls. */
export function poll(condition: () => unknown, pause: () => unknown, timeout = WAIT_TIMEOUT) {
  let calls = 0;
  let answers = 0;
  let lastAnswer: unknown;
  async function repeat(signal: AbortSignal) {
    while (!signal.aborted) {
      calls++;
      lastAnswer = await condition();
      answers++;
      if (lastAnswer) return lastAnswer;
      if (!signal.aborted) await pause();
    }
  }
  return withTimeout(repeat, timeout, () => {
    const last = answers ? inspect(lastAnswer) : 'none';
    return `waiting until: ${condition}\nLast answer: ${last} (${answers} of ${calls} calls answered)`;
  });
}

function listReceived(lines: string[]) {
  return lines.length
    ? `Received:${lines.map((line) => `\n- ${line}`).join('')}`
    : 'Received none.';
}

/**
 * Starts a Redis server for each test. Returns a client for inspecting the server, factories for
 * buses, and waits. A test with a timeout over 30 s can pass a longer `timeout` to each wait.
 */
export function useRedis(...flags: string[]) {
  let folder: string;
  let server: ReturnType<typeof run>;
  let buses: any[];
  const warnings = new TypedEventBus({ retain: 'warning' });
  const redis = {
    port: 0,
    url: '',
    client: undefined as Redis,

    /** The lines passed to `console.warn`, where a bus outside Nest logs warnings. */
    warnings: [] as string[],

    /** Resolves with a warning that matches `pattern`. */
    warned: (pattern, timeout = WAIT_TIMEOUT) =>
      withTimeout(
        (signal) => warnings.waitFor('warning', { filter: (line) => pattern.test(line), signal }),
        timeout,
        () => `waiting for a warning that matches ${pattern}. ${listReceived(redis.warnings)}`,
      ),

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

    /** A connected bus. `failures` lists the `onError` calls, and `failure()` waits for a match. */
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
      const failure = (pattern, timeout = WAIT_TIMEOUT) =>
        withTimeout(
          (signal) =>
            reported.waitFor('failure', { filter: (error) => pattern.test(error.message), signal }),
          timeout,
          () => {
            const messages = failures.map(({ error }) => error?.message ?? inspect(error));
            return `waiting for a failure that matches ${pattern}. ${listReceived(messages)}`;
          },
        );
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
    buses = [];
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
