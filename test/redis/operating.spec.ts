import { expect, it, jest } from '@jest/globals';
import { redisStreams } from 'nestjs-typed-events/redis';
import { freePort } from '../support/free-port.js';
import { deferred, range, throwing } from '../support/helpers.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

const boom = new Error('boom');

describeWithRedis('administration of Redis groups', () => {
  const redis = useRedis();
  const { member } = redis;
  const keys = async () => (await redis.client.keys('*')).map((key) => key.split(':')[2]).sort();

  it('leaves no keys behind after a delayed retry has succeeded', async () => {
    const listener = jest.fn().mockImplementationOnce(throwing(boom));
    const { bus } = await member('n', listener, { takeoverAfter: 100, retry: () => 101 });
    await bus.publish('n');
    await redis.until(() => listener.mock.calls.length === 2);
    await redis.drained();
    expect(await keys()).toEqual(['events', 'starts']);
  });

  it('identifies the group that blocks trimming, in a warning and in status()', async () => {
    const script = redisStreams({ connection: redis.url });
    await (await member(['a', 'b.*'], () => {}, {}, { group: 'away' })).bus.close();
    const gate = deferred();
    const listener = (n) => (n === 0 ? gate.promise : n === 1 && Promise.reject(boom));
    const { bus } = await member('a', listener, {
      maxLength: 1,
      maxAttempts: 1,
      takeoverAfter: 100,
    });
    await Promise.all(range(300).map((n) => bus.publish('a', n)));
    expect(await redis.warned(/holds 300 events/)).toMatch(/group "away" has yet.*retire/);
    await redis.until(async () =>
      (await redis.groups()).some(({ lag, pending }) => lag === 0 && pending === 1),
    );
    const status = await script.status();
    gate.resolve();
    expect(status).toEqual({
      length: 300,
      deadLetters: 1,
      groups: [
        {
          group: 'away',
          selectors: ['a', 'b.*'],
          behind: 300,
          pending: 0,
          oldestAge: expect.any(Number),
        },
        { group: 'g', selectors: ['a'], behind: 0, pending: 1, oldestAge: expect.any(Number) },
      ],
    });
    for (const { oldestAge } of status.groups) {
      expect(oldestAge).toBeGreaterThanOrEqual(40);
      expect(oldestAge).toBeLessThan(30_000);
    }
  });

  it('rejects status() when Redis is read-only, frozen or down', async () => {
    const script = redisStreams({ connection: redis.url, timeout: 300 });
    await redis.client.replicaof('127.0.0.1', await freePort());
    await expect(script.status()).rejects.toThrow(/status\(\) failed on Redis.*READONLY/);
    redis.signal('SIGSTOP');
    await expect(script.status()).rejects.toThrow('no answer in 300 ms');
    await redis.kill();
    await expect(script.status()).rejects.toThrow('ECONNREFUSED');
  });

  it("deletes the keys of a group's retries on retire()", async () => {
    const delays = { short: 20_000, long: 3_600_000, dead: false };
    const retry = ({ error }) => delays[error];
    const { bus, transport, failures } = await member('a', (kind) => Promise.reject(kind), {
      retry,
    });
    for (const kind of Object.keys(delays)) await bus.publish('a', kind);
    await redis.until(() => failures.length === 3);
    await bus.close();
    expect(await keys()).toEqual(['dead', 'delayed', 'due', 'events', 'failed', 'starts']);
    await transport.retire({ group: 'g' });
    expect(await keys()).toEqual(['dead', 'events']);
    expect(await redis.groups()).toEqual([]);
  });
});
