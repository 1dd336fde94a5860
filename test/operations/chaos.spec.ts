import { readFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { runScript } from '../support/child.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

const NAMES = ['order.created', 'order.paid', 'user.created', 'user.renamed'];
const GROUPS = { mail: NAMES.slice(0, 1), audit: NAMES.slice(0, 3) };
const seed = Number(process.env.CHAOS_SEED ?? 19);

describeWithRedis(
  'groups under random process kills, Redis restarts, cut connections and handler errors',
  () => {
    const redis = useRedis('--appendonly', 'yes', '--appendfsync', 'always');

    it(`handle every published event (seed ${seed})`, async () => {
      const journal = `${redis.folder}/journal`;
      const start = async () => {
        const member = runScript(new URL('fixtures/survivor.js', import.meta.url), [
          redis.url,
          journal,
        ]);
        await member.printed(/ready/);
        return member;
      };
      const members = await Promise.all([start(), start()]);
      const faults = {
        cut: () => redis.cut(),
        restart: () => redis.kill().then(redis.start),
        async kill() {
          members.shift().process.kill('SIGKILL');
          members.push(await start());
        },
      };
      // A long run of one event name makes a group switch from the Lua script to plain XREADGROUP,
      // until a different name arrives.
      const run = fc.tuple(fc.constantFrom(NAMES[0], ...NAMES), fc.constantFrom(1, 20, 700));
      const round = fc.tuple(
        fc.array(run, { minLength: 2, maxLength: 4 }),
        fc.constantFrom(...Object.keys(faults)),
      );
      const rounds = fc.sample(round, { seed, numRuns: 12, unbiased: true });

      const { bus, transport } = await redis.bus({ consume: false });
      const names = [];
      const publish = (name, n) => bus.publish(name, n).catch(() => publish(name, n));
      for (const [runs, fault] of rounds) {
        const burst = runs.flatMap(([name, length]) => Array(length).fill(name));
        await Promise.all(burst.map((name) => publish(name, names.push(name) - 1)));
        await faults[fault]();
      }
      await redis.until(
        async () =>
          (await transport.status()).groups.every(({ behind, pending }) => behind + pending === 0),
        55_000,
      );

      const expected = Object.entries(GROUPS).flatMap(([group, own]) =>
        names.flatMap((name, n) => (own.includes(name) ? `${group} ${n}` : [])),
      );
      const handled = new Set(readFileSync(journal, 'utf8').trim().split('\n'));
      expect([...handled].sort()).toEqual(expected.sort());
      expect(await transport.deadLetters()).toEqual([]);
    }, 60_000);
  },
);
