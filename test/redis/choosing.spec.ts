import { expect, it, jest } from '@jest/globals';
import { describeWithRedis, useRedis } from '../support/redis.js';

describeWithRedis('filtering stream entries by event name in Redis', () => {
  const redis = useRedis();
  const { member } = redis;

  it('does not transfer events that a group has no selector for, even at concurrency 1', async () => {
    await (await member('mine', () => {})).bus.close();
    await redis.fill('other', 10_000, 1000);
    await redis.fill('mine', 1);
    await redis.client.config('RESETSTAT');
    const listener = jest.fn();
    await new Promise((resolve) =>
      member('mine', listener.mockImplementation(resolve), { concurrency: 1 }),
    );
    expect(await redis.stat('total_net_output_bytes')).toBeLessThan(100_000);
    expect(await redis.stat('total_commands_processed')).toBeLessThan(1000);
  });

  it("delivers exactly a group's events when other names interrupt a long run of matching entries", async () => {
    await (await member('mine', () => {})).bus.close();
    for (const [name, count] of [
      ['mine', 700],
      ['other', 30],
      ['mine', 700],
    ])
      await redis.fill(name, count);
    const listener = jest.fn();
    const { failures } = await member('mine', listener);
    await redis.drained();
    expect(listener).toHaveBeenCalledTimes(1400);
    expect(failures).toEqual([]);
    expect(await redis.client.info('commandstats')).toContain('xreadgroup');
  });
});
