import { expect, it } from '@jest/globals';
import { statsOf } from 'nestjs-typed-events/core';
import { deferred, never, range, turn, work } from '../support/helpers.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

describeWithRedis('flow control on Redis', () => {
  const redis = useRedis();
  const failing =
    (attempts) =>
    ({ attempt }) =>
      Promise.reject(attempts.push(attempt));

  it.each([
    [{ attempts: 4, delay: 1 }, [1, 2, 3, 4]],
    [{ attempts: 1 }, [1]],
    [{ attempts: Infinity, delay: () => 1, when: (error) => error < 7 }, [1, 2, 3, 4, 5, 6, 7]],
    [{ attempts: 4, delay: 1, when: (error) => error < 3 }, [1, 2, 3]],
  ])(
    "lets a handler's retry option %j override the transport's retry options",
    async (retry, expected) => {
      const attempts = [];
      const options = { maxAttempts: 2, retry: () => false };
      const { bus, transport } = await redis.member('x', failing(attempts), options, {
        retry,
        envelope: true,
      });
      await bus.publish('x');
      await redis.drained();
      expect(attempts).toEqual(expected);
      expect(await transport.deadLetters()).toMatchObject([{ attempts: expected.length }]);
    },
  );

  it('statsOf() counts a failure in a group only after its last attempt', async () => {
    const { bus } = await redis.member('x', failing([]), { maxAttempts: 3 }, { envelope: true });
    await bus.publish('x');
    await redis.drained();
    expect(statsOf(bus)).toMatchObject([{ running: 0, waiting: 0, failed: 1 }]);
  });

  it("stores a handler's delayed retry in Redis, so that another instance runs the retry", async () => {
    const attempts = [];
    const options = { takeoverAfter: 100 };
    const own = { retry: { attempts: 2, delay: 300 }, envelope: true };
    const first = await redis.member('x', failing(attempts), options, own);
    await first.bus.publish('x');
    await redis.until(() => redis.client.zcard('events:default:due'));
    await first.bus.close();
    expect(attempts).toEqual([1]);
    const { transport } = await redis.member('x', failing(attempts), options, own);
    await redis.until(async () => (await transport.status()).deadLetters);
    expect(attempts).toEqual([1, 2]);
  });

  it("lets a handler's timeout option override the transport's handlerTimeout", async () => {
    const handle = ({ attempt }) => (attempt === 1 ? never() : work(20));
    const { bus, transport, failures } = await redis.member(
      'x',
      handle,
      { handlerTimeout: 1 },
      { timeout: 300, envelope: true },
    );
    await bus.publish('x');
    await redis.drained();
    expect(failures.map(({ error }) => error.name)).toEqual(['HandlerTimeoutError']);
    expect(await transport.deadLetters()).toEqual([]);
  });

  it("claims no more of a group's events than the handler's concurrency allows", async () => {
    const go = deferred();
    const started = [];
    const listener = (n) => {
      started.push(n);
      return go.promise;
    };
    const { bus } = await redis.member('x', listener, {}, { concurrency: 2, maxQueued: 0 });
    await Promise.all(range(10).map((n) => bus.publish('x', n)));
    await redis.until(() => started.length === 2);
    expect(await redis.groups()).toMatchObject([{ pending: 2 }]);
    go.resolve();
    await redis.drained();
    expect(started).toEqual(range(10));
  });

  it.each([{ concurrency: 1 }, { batch: { size: 7, wait: 1 } }])(
    'applies backpressure instead of overflowing maxQueued for a listener with %j',
    async (options) => {
      const { bus, failures } = await redis.bus();
      const go = deferred();
      const handled = [];
      let arrived = 0;
      const filter = () => ++arrived > 0;
      const listener = (value) => go.promise.then(turn).then(() => handled.push(value));
      bus.on('x', listener, { ...options, filter, maxQueued: 5 });
      await Promise.all(range(1500).map((n) => bus.publish('x', n)));
      await redis.until(() => arrived >= 1000);
      await redis.client.ping();
      expect(arrived).toBeLessThan(1100);
      go.resolve();
      await redis.until(() => handled.flat().length === 1500);
      expect(handled.flat()).toEqual(range(1500));
      expect(failures).toEqual([]);
    },
  );

  it.each([{ batch: { size: 5000, wait: 60_000 } }, { debounce: 60_000, key: (n) => n }])(
    'keeps reading from Redis while a listener with %j is buffering events',
    async (options) => {
      const { bus } = await redis.bus();
      const handled = [];
      bus.on('x', (value) => handled.push(value), options);
      await Promise.all(range(1500).map((n) => bus.publish('x', n)));
      await new Promise((resolve) => {
        bus.once('other', resolve);
        bus.publish('other');
      });
      await bus.close();
      expect(handled.flat()).toEqual(range(1500));
    },
  );
});
