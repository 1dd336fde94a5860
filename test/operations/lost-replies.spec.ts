import { expect, it } from '@jest/globals';
import { range } from '../support/helpers.js';
import { proxyTo } from '../support/proxy.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

describeWithRedis('a consumer group', () => {
  const redis = useRedis();
  const options = { takeoverAfter: 100, concurrency: 128, maxLength: 10 };

  /** Asserts that over five maintenance ticks, Redis gets only the ticks' own commands. */
  async function expectIdle() {
    const calls = async (command) =>
      Number(
        new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(
          await redis.client.info('commandstats'),
        )?.[1] ?? 0,
      );
    // The first two ticks leave time to resend an acknowledgement whose reply was lost.
    for (const ticks of [2, 5]) {
      await redis.client.config('RESETSTAT');
      await redis.until(async () => (await calls('zrangebyscore')) >= ticks);
    }
    expect(await calls('xclaim')).toBe(0);
    expect(await calls('xack')).toBe(0);
    expect(await calls('evalsha')).toBeLessThan(4 * (await calls('zrangebyscore')));
  }

  /**
   * Runs a backlog of mixed event names, a short and a long retry, a dead letter and a publish.
   * Drops the nth reply from Redis, and returns whether the run had that many replies.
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

    const proxy = await proxyTo(redis.port);
    const handled = new Set<number>();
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

    // `lostReply` is there to label a failure.
    expect({ lostReply: nth, handled: [...handled].sort((a, b) => a - b) }).toEqual({
      lostReply: nth,
      handled: expected,
    });
    await expectIdle();
    expect(await transport.status()).toMatchObject({
      deadLetters: 1,
      groups: [{ pending: 0, behind: 0 }],
    });
    await redis.closeBuses();
    return hasLost;
  }

  it('handles every event and goes idle, whichever Redis reply is lost', async () => {
    let nth = 1;
    while (await runLosing(nth)) nth++;
    expect(nth).toBeGreaterThan(15);
  }, 120_000);

  it.each([1, 40])('skips %i pending entries that are meant for other groups', async (count) => {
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
    expect(seen).toEqual(range(100).map(() => 'a'));
    expect(failures).toEqual([]);
    expect((await transport.status()).deadLetters).toBe(0);
  });

  it('dead-letters an event whose name is not well-formed Unicode', async () => {
    const { bus, transport } = await redis.member('a\ud800', () => {});
    await bus.publish('a\ud800');
    await redis.drained();
    expect(await transport.deadLetters()).toMatchObject([
      { error: expect.stringContaining('well-formed Unicode') },
    ]);
  });
});
