import { expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { range } from '../support/helpers.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

describeWithRedis('filtering stream entries by event name in Redis', () => {
  const redis = useRedis();
  const { member } = redis;

  it.each([1, 16])(
    "starts a group's backlog in publish order across event names (concurrency %i)",
    async (concurrency) => {
      const names = ['order.paid', 'order.created', 'user.*'];
      await (await member(names, () => {})).bus.close();
      const { bus } = await redis.bus();
      await Promise.all(
        range(400).map((n) =>
          bus.publish(['order.created', 'order.paid', 'user.a', 'other'][n % 4], n),
        ),
      );
      const seen = [];
      await member(names, (n) => seen.push(n), { concurrency });
      await redis.drained();
      expect(seen).toEqual(range(400).filter((n) => n % 4 !== 3));
    },
  );

  it('delivers to a group the same events, in order, as to a local listener with the same selectors', async () => {
    const dotted = (...segments) =>
      fc
        .array(fc.constantFrom(...segments), { minLength: 1, maxLength: 4 })
        .map((list) => list.join('.'));
    const selectors = fc.sample(
      fc.array(dotted('a', 'é%', '', '*', '**'), { minLength: 1, maxLength: 4 }),
      { seed: 12, numRuns: 40 },
    );
    const names = fc.sample(dotted('a', 'a', 'é%', '', '*'), { seed: 12, numRuns: 300 });
    const { bus } = await redis.bus({ concurrency: (group) => 1 + (group % 5) });
    const local = new TypedEventBus();
    const remote = selectors.map(() => []);
    const expected = selectors.map(() => []);
    selectors.forEach((selector, group) => {
      bus.on(selector, (n) => remote[group].push(n), { group: String(group) });
      local.on(selector, (n) => expected[group].push(n));
    });
    await Promise.all(
      names.map((name, n) => {
        local.emit(name, n);
        return bus.publish(name, n);
      }),
    );
    await redis.drained();
    expect(remote).toEqual(expected);
  });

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

  it('resolves waitFor() for an event name that was filtered out until the wait began', async () => {
    const { bus: sender } = await redis.bus();
    const { bus } = await redis.bus();
    const burst = (names) => Promise.all(names.map((name, n) => sender.publish(name, n)));
    await bus.waitFor('end', { trigger: () => burst([...range(50).map(() => 'late'), 'end']) });
    const answer = new Promise((resolve) => bus.once('start', () => resolve(bus.waitFor('late'))));
    await burst([...range(50).map(() => 'late'), 'start', 'late']);
    expect(await answer).toBe(51);
  });

  it('delivers a published reply to each of 2,500 listener calls that await waitFor(), running at most 1,000 calls at once', async () => {
    const { bus, failures } = await redis.bus();
    const answered = [];
    const heard = [];
    let running = 0;
    let most = 0;
    bus.on('ask', (n) => bus.publish('answer', n), { group: 'service' });
    bus.on('answer', (n) => void heard.push(n));
    bus.on('job', async (n) => {
      most = Math.max(most, ++running);
      answered.push(
        await bus.waitFor('answer', { match: n, trigger: () => bus.publish('ask', n) }),
      );
      running--;
    });
    const answers = bus.waitForMany('answer', 2500);
    await Promise.all(range(2500).map((n) => bus.publish('job', n)));
    await redis.until(() => answered.length === 2500 && heard.length >= 2500);
    expect(most).toBeLessThanOrEqual(1000);
    expect(new Set(await answers).size).toBe(2500);
    expect(heard).toHaveLength(2500);
    expect(failures).toEqual([]);
  });
});
