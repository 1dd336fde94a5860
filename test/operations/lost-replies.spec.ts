import { expect, it } from '@jest/globals';
import { range } from '../support/helpers.js';
import { proxyTo } from '../support/proxy.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

describeWithRedis('a group', () => {
  const redis = useRedis();
  const options = { takeoverAfter: 100, concurrency: 128, maxLength: 10 };

  /** Asserts that Redis is asked no more than the ticks need, over five of them. */
  async function expectIdle() {
    const calls = async (command) =>
      Number(
        new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(
          await redis.client.info('commandstats'),
        )?.[1] ?? 0,
      );
    // The first two are for an acknowledgement whose reply was lost to be sent again.
    for (const ticks of [2, 5]) {
      await redis.client.config('RESETSTAT');
      await redis.until(async () => (await calls('zrangebyscore')) >= ticks);
    }
    expect([await calls('xclaim'), await calls('xack')]).toEqual([0, 0]);
    expect(await calls('evalsha')).toBeLessThan(4 * (await calls('zrangebyscore')));
  }

  /**
   * A backlog with other names in it, a short and a long retry, a dead letter and a publish.
   * Loses the nth reply, and returns whether the run had that many.
   */
  async function runLosing(nth) {
    await redis.client.flushall();
    await redis.client.xgroup('CREATE', STREAM, '["g","mine"]', '0', 'MKSTREAM');
    const backlog = redis.client.pipeline();
    for (const n of range(600)) {
      const name = n > 400 && n % 20 === 0 ? 'other' : 'mine';
      backlog.xadd(STREAM, '*', 'v', '1', 'name', name, 'args', `[${n}]`);
    }
    await backlog.exec();
    const expected = [...range(600).filter((n) => n !== 3 && !(n > 400 && n % 20 === 0)), 600];

    const [proxy, handled] = [await proxyTo(redis.port), new Set<number>()];
    let replies = 0;
    proxy.drops = (asked) => /\r\n(eval|evalsha|x[a-z]+)\r\n/i.test(asked) && ++replies === nth;
    const retry = ({ error }) => ({ short: 1, long: 101, dead: false })[error];
    const handle = ({ payload: n, attempt }) => {
      if (n === 3 || ((n === 1 || n === 2) && attempt === 1))
        throw ['short', 'long', 'dead'][n - 1];
      handled.add(n);
    };
    const start = () =>
      redis.member(
        'mine',
        handle,
        { ...options, connection: proxy.url, retry },
        { envelope: true },
      );
    // A boot that loses a reply fails, and the app is started again.
    const { bus, transport } = await start().catch(start);
    await bus.publish('mine', 600).catch(() => bus.publish('mine', 600));
    await redis.until(() => handled.size === expected.length);
    await redis.drained();
    const hasLost = replies >= nth;
    proxy.drops = () => false;

    expect([nth, [...handled].sort((a, b) => a - b)]).toEqual([nth, expected]);
    await expectIdle();
    expect(await transport.status()).toMatchObject({
      deadLetters: 1,
      groups: [{ pending: 0, behind: 0 }],
    });
    await redis.closeBuses();
    return hasLost;
  }

  it('handles everything and goes idle, whichever reply is lost', async () => {
    let nth = 1;
    while (await runLosing(nth)) nth++;
    expect(nth).toBeGreaterThan(15);
  }, 120_000);

  it.each([1, 40])('heals when %i entries of others are pending for it', async (count) => {
    await redis.client.xgroup('CREATE', STREAM, '["g","mine"]', '0', 'MKSTREAM');
    await redis.fill('other', count);
    const copy = ['v', '1', 'name', 'mine', 'args', '["not ours"]', 'for', '["h","mine"]'];
    await redis.client.xadd(STREAM, '*', ...copy);
    await redis.client.xreadgroup('GROUP', '["g","mine"]', 'killed', 'STREAMS', STREAM, '>');
    await redis.fill('mine', 100);
    const seen = [];
    const { transport, failures } = await redis.member('mine', (text) => seen.push(text), {
      takeoverAfter: 100,
      maxAttempts: 1,
    });
    await redis.drained();
    await expectIdle();
    expect([seen, failures]).toEqual([range(100).map(() => 'a'), []]);
    expect((await transport.status()).deadLetters).toBe(0);
  });

  it('sets aside an entry whose name did not survive the way through Redis', async () => {
    const { bus, transport } = await redis.member('a\ud800', () => {});
    await bus.publish('a\ud800');
    await redis.drained();
    expect(await transport.deadLetters()).toMatchObject([
      { error: expect.stringContaining('well-formed Unicode') },
    ]);
  });
});
