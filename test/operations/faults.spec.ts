import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { redisStreams } from 'nestjs-typed-events/redis';
import { runScript } from '../support/child.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

const EVENTS = 10_000;

describeWithRedis('10,000 events over 3 replicas', () => {
  const redis = useRedis('--appendonly', 'yes', '--appendfsync', 'always');

  const stored = (count) => redis.until(async () => (await redis.client.xlen(STREAM)) >= count);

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
    'lose none to %s',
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
      await redis.drained();

      const text = readFileSync(journal, 'utf8');
      rmSync(folder, { recursive: true });
      const noted = (what) =>
        new Set([...text.matchAll(new RegExp(`^${what} (\\d+)$`, 'gm'))].map(([, n]) => Number(n)));
      const [published, handled] = [noted('published'), noted('handled')];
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
});
