import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { redisStreams } from 'nestjs-typed-events/redis';
import { runScript } from '../support/child.js';
import { freePort } from '../support/free-port.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

const EVENTS = 10_000;
/** Just below the 180 s timeout of these tests. */
const WAIT_TIMEOUT = 170_000;

describeWithRedis('three app replicas that process 10,000 events', () => {
  const redis = useRedis('--appendonly', 'yes', '--appendfsync', 'always');

  const stored = (count) =>
    redis.until(async () => (await redis.client.xlen(STREAM)) >= count, WAIT_TIMEOUT);

  const faults = {
    async 'SIGKILL mid-handler'([, , victim]) {
      const [, n] = await victim.printed(/stalled on (\d+)\./);
      victim.process.kill('SIGKILL');
      return Number(n);
    },
    async 'cut connections'() {
      for (const count of [1000, 2000, 3000, 4000, 5000]) {
        await stored(count);
        await redis.cut();
      }
    },
    async 'restarts of Redis'() {
      for (const count of [2000, 5000]) {
        await stored(count);
        await redis.kill();
        await redis.start();
      }
    },
  };

  it.each(Object.keys(faults))(
    'lose no event to %s',
    async (fault) => {
      const folder = mkdtempSync(join(tmpdir(), 'typed-events-journal-'));
      const journal = join(folder, 'journal');
      const shares = [
        [0, EVENTS / 2],
        [EVENTS / 2, EVENTS / 2],
        [0, 0, fault.includes('SIGKILL') ? 500 : 0],
      ];
      const replicas = shares.map((share) =>
        runScript(new URL('fixtures/replica.js', import.meta.url), [
          redis.url,
          journal,
          ...share.map(String),
        ]),
      );
      await Promise.all(replicas.map((replica) => replica.printed(/ready/)));
      for (const replica of replicas) replica.process.stdin.write('go');

      const stalledOn = await faults[fault](replicas);
      const lengthAtLastFault = readFileSync(journal, 'utf8').length;
      await Promise.all(replicas.slice(0, 2).map((replica) => replica.printed(/all published/)));
      await redis.drained(WAIT_TIMEOUT);

      const text = readFileSync(journal, 'utf8');
      rmSync(folder, { recursive: true });
      const noted = (what) =>
        new Set([...text.matchAll(new RegExp(`^${what} (\\d+)$`, 'gm'))].map(([, n]) => Number(n)));
      const published = noted('published');
      const handled = noted('handled');
      const letters = await redisStreams({ connection: redis.url }).deadLetters({ limit: EVENTS });
      const dead = new Set(letters.map(({ payload }) => payload));
      expect(text.length).toBeGreaterThan(lengthAtLastFault);
      expect(published.size).toBe(EVENTS);
      expect([...published].filter((n) => !handled.has(n) && !dead.has(n))).toEqual([]);
      expect([...published].filter((n) => n % 1000 === 0 && !dead.has(n))).toEqual([]);
      expect(handled.size).toBeGreaterThan(EVENTS - 50);
      if (stalledOn !== undefined) expect(handled.has(stalledOn) || dead.has(stalledOn)).toBe(true);
    },
    180_000,
  );

  it('lose no event to a seeded mix of faults', async () => {
    const journal = join(redis.folder, 'journal');
    const start = async (first, count) => {
      const args = [redis.url, journal, String(first), String(count)];
      const replica = runScript(new URL('fixtures/replica.js', import.meta.url), args, {
        MIXED: '1',
      });
      await replica.printed(/ready/);
      return replica;
    };
    const publishers = await Promise.all([start(0, EVENTS / 2), start(EVENTS / 2, EVENTS / 2)]);
    let victim = await start(0, 0);
    const mix = {
      cut: redis.cut,
      restart: () => redis.kill().then(redis.start),
      scripts: () => redis.client.script('FLUSH'),
      async kill() {
        victim.process.kill('SIGKILL');
        victim = await start(0, 0);
      },
      async demote() {
        await redis.client.replicaof('127.0.0.1', await freePort());
        await redis.until(async () => (await redis.client.info('errorstats')).includes('READONLY'));
        await redis.client.replicaof('NO', 'ONE');
        await redis.client.config('RESETSTAT');
      },
      async full() {
        await redis.client.config('SET', 'maxmemory', 1);
        await redis.client.config('SET', 'maxmemory', 0);
      },
    };
    const names = [...Object.keys(mix), ...Object.keys(mix)];
    const [order] = fc.sample(fc.shuffledSubarray(names, { minLength: names.length }), {
      seed: 12,
      numRuns: 1,
    });
    const added = async () =>
      Number(
        ((await redis.client.xinfo('STREAM', STREAM)) as any[]).find(
          (_, at, flat) => flat[at - 1] === 'entries-added',
        ),
      );
    for (const publisher of publishers) publisher.process.stdin.write('go');
    for (const [index, name] of order.entries()) {
      await redis.until(async () => (await added()) >= 500 * (index + 1), WAIT_TIMEOUT);
      await mix[name]();
    }
    await Promise.all(publishers.map((publisher) => publisher.printed(/all published/)));
    const transport = redisStreams({ connection: redis.url });
    await redis.until(async () => {
      await redis.drained(WAIT_TIMEOUT);
      return (await transport.status()).groups.every(
        ({ behind, pending }) => behind + pending === 0,
      );
    }, WAIT_TIMEOUT);
    const handled = new Set(readFileSync(journal, 'utf8').match(/^handled \d+$/gm));
    expect(handled.size).toBe(EVENTS);
    expect(await transport.deadLetters()).toEqual([]);
  }, 180_000);
});
