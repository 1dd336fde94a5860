import { expect, it, jest } from '@jest/globals';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';
import { firsts, publishAll } from '../support/buses.js';
import { deferred, range, throwing } from '../support/helpers.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

describeWithRedis('groups over Redis', () => {
  const redis = useRedis();

  const { member } = redis;

  it('trims to maxLength, but never past an event that an existing group has not acknowledged', async () => {
    const options = { maxLength: 100, takeoverAfter: 400, maxAttempts: 1 };
    const gate = deferred();
    const retired = await member('n', throwing(new Error('boom')), options, { group: 'retired' });
    await publishAll(retired.bus, 'n', range(1));
    await redis.drained();
    await retired.bus.close();
    const { bus, transport } = await member('n', (n) => n === 500 && gate.promise, options);
    await publishAll(bus, 'n', range(1000));
    const trims = async () =>
      Number(/cmdstat_xtrim:calls=(\d+)/.exec(await redis.client.info('commandstats'))?.[1] ?? 0);
    const afterTrim = async () => {
      const before = await trims();
      await redis.until(async () => (await trims()) > before);
      return redis.client.xlen(STREAM);
    };
    await redis.until(async () =>
      (await redis.groups()).some(({ lag, pending }) => lag === 0 && pending === 1),
    );
    expect(await afterTrim()).toBeGreaterThanOrEqual(1000);

    await redis.client.xgroup('DESTROY', STREAM, '["retired","n"]');
    const whilePending = await afterTrim();
    expect(whilePending).toBeGreaterThanOrEqual(500);
    expect(whilePending).toBeLessThan(600);
    gate.resolve();
    await redis.until(async () => (await redis.client.xlen(STREAM)) < 200);
    expect(await redis.client.xlen(STREAM)).toBeGreaterThanOrEqual(100);
    // The dead letter belongs to the destroyed group, so redrive() has nowhere to send the event.
    expect(await transport.redrive()).toBe(0);
    expect(await transport.deadLetters()).toHaveLength(1);
  });

  it('throws from on() and adds no listener when a listener has both group and key', async () => {
    const { bus } = await redis.bus();
    expect(() => bus.on('a', () => {}, { group: 'g', key: () => 1 })).toThrow(
      /both "group" and "key".*postgresOutbox\(\)/,
    );
    expect(bus.listenerCount()).toBe(0);
  });

  it('reports a pending entry that was deleted from the stream', async () => {
    await (await member('a', () => {})).bus.close();
    await (await redis.bus()).bus.publish('a');
    const [[, [[id]]]] = (await redis.client.xreadgroup(
      'GROUP',
      '["g","a"]',
      'crashed',
      'STREAMS',
      STREAM,
      '>',
    )) as any;
    await redis.client.xdel(STREAM, id);
    const { failure } = await member('a', () => {}, { takeoverAfter: 100 });
    expect((await failure(/was deleted/)).message).toContain(id);
  });

  it('delivers an event that is published while a new bus is connecting', async () => {
    const { bus: sender } = await redis.bus();
    await redis.client.call('CLIENT', 'PAUSE', 50);
    const published = sender.publish('a', 1);
    const bus = new TypedEventBus({ transport: redisStreams({ connection: redis.url }) });
    const listener = jest.fn();
    bus.on('a', listener, { group: 'g' });
    await Promise.all([bus.waitFor('a'), published, bus.ready()]);
    await redis.drained();
    await bus.close();
    expect(firsts(listener)).toEqual([1]);
  });
});
